//! The site cache: a hundred readers of one cold object, and a hit beside nginx.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use d1sync_proto::dataone::Log;
use d1sync_proto::url::encode_path_segment;
use d1sync_proto::{Document, XmlLimits};
use serde_json::Value;

use crate::Args;
use crate::cluster::{Cluster, SECRET, d1sync};
use crate::http::percentile;
use crate::process::{Process, free_addresses, output_of, quiet_folder, wait_until};
use crate::report::{Report, Target, figure};

const COLD_READERS: usize = 100;
const ROUNDS: usize = 7;

/// A coordinator, and a member with two objects.
struct Site {
    cluster: Cluster,
    member: String,
    folder: PathBuf,
}

struct Object {
    pid: String,
    file: PathBuf,
    size: u64,
}

pub fn run(args: &Args, report: &mut Report) -> Result<()> {
    let (folder, cluster) = (quiet_folder()?, Cluster::start(1, args.best_engine())?);
    let (member, _running) = serve(folder.path(), "member", &["--node-id=urn:node:A"], false)?;
    let site = Site { cluster, member, folder: folder.path().to_owned() };
    let size = args.scaled(1 << 30);
    let [small, large] = site.publish([size / 8, size])?;

    let (of_small, of_large) = (site.read_cold(&small)?, site.read_cold(&large)?);
    let readers = format!("{COLD_READERS} readers of a cold object of {size} bytes");
    report.add(
        figure(&readers, site.downloads_of(&large)? as f64, "downloads")
            .aiming_for(Target::AtMost(1.0)),
    );
    report.add(
        figure("peak memory, over that for an eighth of the size", of_large, "MiB").over(of_small),
    );

    output_of(d1sync().args(["certs", "init", "--dir"]).arg(site.folder.join("certs")))?;
    for (protocol, is_tls) in [("HTTP", false), ("HTTPS", true)] {
        let (ours, _cache) = site.cache(&large, is_tls)?;
        let (theirs, nginx) = site.nginx(&large, is_tls)?;
        let compared = (|| {
            [&ours, &theirs].into_iter().try_for_each(|url| site.check_bytes(url, &large))?;
            for readers in [1, 8] {
                let [ours, theirs] = site.median_rates([&ours, &theirs], readers, size)?;
                let name = format!("a hit by {protocol}, {readers} at once, over nginx");
                report
                    .add(figure(name, ours, "MiB/s").over(theirs).aiming_for(Target::AtLeast(0.8)));
            }
            Ok(())
        })();
        // Its workers would outlive a kill.
        nginx.terminate().and(compared)?;
    }
    Ok(())
}

/// Returns its origin.
fn serve(folder: &Path, role: &str, flags: &[&str], is_tls: bool) -> Result<(String, Process)> {
    let address = free_addresses(1).pop().context("no port is free")?;
    let mut command = d1sync();
    command.args([role, "--listen", &address, "--data-dir", role]).args(flags).current_dir(folder);
    command.args(
        ["--tls-cert=certs/coordinator.pem", "--tls-key=certs/coordinator.key"]
            .iter()
            .filter(|_| is_tls),
    );
    listening(&mut command, folder.join(format!("{role}.log")), &address, is_tls)
}

fn listening(
    command: &mut Command,
    log: PathBuf,
    address: &str,
    is_tls: bool,
) -> Result<(String, Process)> {
    let mut process = Process::spawn(command, log)?;
    wait_until("a port", || {
        process.check_is_running().map(|()| std::net::TcpStream::connect(address).is_ok())
    })?;
    Ok((format!("{}://{address}", if is_tls { "https" } else { "http" }), process))
}

impl Site {
    fn publish(&self, sizes: [u64; 2]) -> Result<[Object; 2]> {
        let package = self.folder.join("package");
        fs::create_dir(&package)?;
        fs::write(
            package.join("eml.xml"),
            "<eml xmlns='https://eml.ecoinformatics.org/eml-2.2.0'/>",
        )?;
        let mut block = vec![0; 1 << 20];
        for size in sizes {
            let mut file = File::create(package.join(size.to_string()))?;
            for start in (0..size).step_by(block.len()) {
                fastrand::fill(&mut block);
                file.write_all(&block[..block.len().min((size - start) as usize)])?;
            }
        }
        let url = format!("{}/mn", self.member);
        let published =
            output_of(d1sync().args(["publish", "--json", "--url", &url]).arg(&package))?;
        let published: Value = serde_json::from_str(&published)?;
        self.cluster.run(&["node", "add", &url])?;
        self.cluster.wait_until_whole(4)?;
        output_of(&mut Command::new("sync"))?;

        let [small, large] = sizes.map(|size| {
            let object = published["objects"].as_array()?.iter().find(|it| it["size"] == size)?;
            Some(Object {
                pid: object["pid"].as_str()?.to_owned(),
                file: package.join(size.to_string()),
                size,
            })
        });
        small.zip(large).map(Into::into).context("an object was not published")
    }

    /// Returns the object's URL there.
    fn cache(&self, object: &Object, is_tls: bool) -> Result<(String, Process)> {
        let flags = ["--coordinator", &self.cluster.url(0, "cn"), "--max-wait=10m"];
        let (origin, process) = serve(&self.folder, "cache", &flags, is_tls)?;
        Ok((format!("{origin}/dataone/{}", encode_path_segment(&object.pid)), process))
    }

    /// With those of Debian's settings that bear on a large file.
    fn nginx(&self, object: &Object, is_tls: bool) -> Result<(String, Process)> {
        let address = free_addresses(1).pop().context("no port is free")?;
        let places = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|it| format!("{it}_temp_path .;"));
        let settings = format!(
            "user root; worker_processes auto; daemon off; pid nginx.pid; error_log stderr; events {{}}
            http {{ sendfile on; tcp_nopush on; access_log off; {}
              ssl_protocols TLSv1.2 TLSv1.3; ssl_certificate certs/coordinator.pem; ssl_certificate_key certs/coordinator.key;
              server {{ listen {address} {}; root package; }} }}",
            places.concat(),
            if is_tls { "ssl" } else { "" },
        );
        fs::write(self.folder.join("nginx.conf"), settings)?;
        let mut command = Command::new("/usr/sbin/nginx");
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(&self.folder);
        let (origin, process) =
            listening(&mut command, self.folder.join("nginx.log"), &address, is_tls)?;
        Ok((format!("{origin}/{}", object.size), process))
    }

    /// Returns the cache's peak memory.
    fn read_cold(&self, object: &Object) -> Result<f64> {
        let (url, cache) = self.cache(object, false)?;
        self.rate(&url, COLD_READERS, object.size)?;
        self.check_bytes(&url, object)?;
        cache.memory("VmHWM")
    }

    /// By the member's own access log.
    fn downloads_of(&self, object: &Object) -> Result<usize> {
        let xml = output_of(
            self.curl(&format!("{}/mn/v2/log", self.member)).args(["--oauth2-bearer", SECRET]),
        )?;
        let entries = Log::from_xml(xml.as_bytes(), XmlLimits::default())?.entries;
        let reads =
            entries.iter().filter(|it| it.identifier == &*object.pid && it.event == "read").count();
        ensure!(reads > 0, "the member has logged no download");
        Ok(reads)
    }

    /// They take turns, since the machine's speed drifts.
    fn median_rates(&self, urls: [&str; 2], readers: usize, size: u64) -> Result<[f64; 2]> {
        let mut rates = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            for (url, rates) in urls.iter().zip(&mut rates) {
                rates.push(self.rate(url, readers, size)?);
            }
        }
        rates.iter_mut().for_each(|rates| rates.sort_by(f64::total_cmp));
        Ok(rates.map(|rates| percentile(&rates, 50)))
    }

    /// In MiB a second, of all readers together.
    fn rate(&self, url: &str, readers: usize, size: u64) -> Result<f64> {
        let (began, mut curl) = (Instant::now(), self.curl(url));
        curl.args(["--output", "/dev/null", "--write-out", "%{http_code} %{size_download}"])
            .stdout(Stdio::piped());
        for reader in (0..readers).map(|_| curl.spawn()).collect::<Result<Vec<_>, _>>()? {
            let said = String::from_utf8(reader.wait_with_output()?.stdout)?;
            ensure!(said == format!("200 {size}"), "a reader of {url} got {said}");
        }
        Ok((readers as u64 * size) as f64 / f64::from(1 << 20) / began.elapsed().as_secs_f64())
    }

    fn check_bytes(&self, url: &str, object: &Object) -> Result<()> {
        let mut curl = self.curl(url).stdout(Stdio::piped()).spawn()?;
        let compared = output_of(
            Command::new("cmp").arg(&object.file).stdin(curl.stdout.take().context("no pipe")?),
        );
        curl.wait()?;
        compared.map(drop)
    }

    /// Debian's nginx speaks HTTP/2 only if it is told to.
    fn curl(&self, url: &str) -> Command {
        let mut curl = Command::new("curl");
        curl.args([
            "--silent",
            "--show-error",
            "--noproxy",
            "*",
            "--http1.1",
            "--max-time",
            "1200",
            url,
        ]);
        if url.starts_with("https") {
            curl.arg("--cacert").arg(self.folder.join("certs/ca.pem"));
        }
        curl
    }
}
