//! A web server that writes whatever a test likes, byte for byte.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

pub struct Web {
    pub url: String,
    /// The head of each request.
    heads: Arc<Mutex<Vec<String>>>,
}

pub struct Exchange {
    pub path: String,
    pub head: String,
    socket: TcpStream,
}

impl Web {
    pub fn start(answer: impl Fn(&mut Exchange) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (heads, answer) = (Arc::<Mutex<Vec<String>>>::default(), Arc::new(answer));
        let seen = heads.clone();
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let lines = BufReader::new(&socket).lines().map_while(Result::ok);
                let head = Vec::from_iter(lines.take_while(|line| !line.is_empty())).join("\n");
                let path = head.split(' ').nth(1).unwrap_or_default().to_owned();
                seen.lock().unwrap().push(head.clone());
                let answer = answer.clone();
                std::thread::spawn(move || answer(&mut Exchange { path, head, socket }));
            }
        });
        Self { url, heads }
    }

    /// `/v2/NAME.SIZE` is that much [`noise`](super::noise).
    pub fn of_noise() -> Self {
        Self::start(|it| it.send_noise())
    }

    pub fn heads(&self) -> Vec<String> {
        self.heads.lock().unwrap().clone()
    }

    pub fn count(&self, path: &str) -> usize {
        self.heads().iter().filter(|head| head.starts_with(&format!("GET {path} "))).count()
    }
}

impl Exchange {
    /// `head` starts with the status.
    pub fn begin(&mut self, head: &str) {
        self.write(format!("HTTP/1.1 {head}\r\nConnection: close\r\n\r\n").as_bytes());
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.socket.write_all(bytes).ok();
    }

    pub fn send(&mut self, head: &str, body: &[u8]) {
        self.begin(&format!("{head}\r\nContent-Length: {}", body.len()));
        self.write(body);
    }

    pub fn send_noise(&mut self) {
        match self.path.rsplit('.').next().unwrap().parse() {
            Ok(size) => self.send("200 OK\r\nContent-Type: text/csv", &super::noise(size)),
            Err(_) => self.send("404 Not Found", b""),
        }
    }
}
