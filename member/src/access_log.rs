//! The access log: a file for each day, of `LogEntry` messages that each have a 32-bit big-endian
//! length. Entries are not synced, so a power cut can cost the newest. Everything here blocks.

use std::fs::{self, File};
use std::io::{BufReader, ErrorKind, Read, Result, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use d1sync_node::{disk, lock};
use d1sync_proto::Timestamp;
use d1sync_proto::dataone::LogEntry;
use prost::Message;

const LARGEST_ENTRY: u32 = 1 << 20;

pub struct AccessLog {
    folder: PathBuf,
    retention: Duration,
    today: Mutex<Option<Day>>,
}

struct Day {
    name: String,
    file: File,
    entries: u64,
}

impl AccessLog {
    pub fn new(folder: PathBuf, retention: Duration) -> Self {
        Self { folder, retention, today: Mutex::default() }
    }

    pub fn append(&self, entry: LogEntry) -> Result<()> {
        let (mut today, name) = (lock(&self.today), day_of(entry.date_logged));
        // It is put back only after a whole write, so that a torn one is cut off by the next.
        let mut day = match today.take() {
            Some(day) if day.name == name => day,
            _ => self.open_day(name, entry.date_logged)?,
        };
        day.entries += 1;
        let bytes =
            LogEntry { entry_id: format!("{}.{}", day.name, day.entries), ..entry }.encode_to_vec();
        day.file.write_all(&[&(bytes.len() as u32).to_be_bytes()[..], &bytes].concat())?;
        *today = Some(day);
        Ok(())
    }

    /// Those of the days from `from` to `before`, oldest first.
    pub fn entries(
        &self,
        from: Timestamp,
        before: Timestamp,
    ) -> Result<impl Iterator<Item = Result<LogEntry>>> {
        let mut days = self.days()?;
        days.retain(|name| (day_of(from)..=day_of(before)).contains(name));
        Ok(days.into_iter().flat_map(|name| {
            let mut file =
                Some(disk::if_present(File::open(self.folder.join(name)).map(BufReader::new)));
            std::iter::from_fn(move || match file.as_mut()? {
                Ok(reader) => next_entry(reader.as_mut()?).transpose().map(|entry| Ok(entry?.0)),
                Err(_) => file.take()?.err().map(Err),
            })
        }))
    }

    /// Also removes the days that have grown too old.
    fn open_day(&self, name: String, now: Timestamp) -> Result<Day> {
        disk::create_directory(&self.folder)?;
        for old in self.days()?.into_iter().filter(|day| *day < day_of(now - self.retention)) {
            fs::remove_file(self.folder.join(old))?;
        }
        let mut options = File::options();
        let file = options
            .create(true)
            .read(true)
            .append(true)
            .mode(0o600)
            .open(self.folder.join(&name))?;
        let (mut reader, mut entries, mut whole_bytes) = (BufReader::new(&file), 0, 0);
        while let Some((_, length)) = next_entry(&mut reader)? {
            (entries, whole_bytes) = (entries + 1, whole_bytes + length);
        }
        file.set_len(whole_bytes)?;
        Ok(Day { name, file, entries })
    }

    fn days(&self) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for path in disk::files_below(&self.folder) {
            let name = path?.file_name().unwrap_or_default().to_string_lossy().into_owned();
            names.extend(
                Some(name).filter(|name| name.parse().is_ok_and(|date| day_of(date) == *name)),
            );
        }
        names.sort();
        Ok(names)
    }
}

fn day_of(time: Timestamp) -> String {
    time.to_civil().date().to_string()
}

/// An entry and the bytes that it takes up. `None` at the end of the file, or at a torn entry.
fn next_entry(reader: &mut impl Read) -> Result<Option<(LogEntry, u64)>> {
    let mut read = |bytes: &mut [u8]| match reader.read_exact(bytes) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
        result => result.map(|()| true),
    };
    let mut length = [0; 4];
    if !read(&mut length)? || !(1..=LARGEST_ENTRY).contains(&u32::from_be_bytes(length)) {
        return Ok(None);
    }
    let mut bytes = vec![0; u32::from_be_bytes(length) as usize];
    let entry = read(&mut bytes)?.then(|| LogEntry::decode(&*bytes).ok()).flatten();
    Ok(entry.map(|entry| (entry, 4 + bytes.len() as u64)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn append(log: &AccessLog, date: &str) {
        log.append(LogEntry { date_logged: date.parse().unwrap(), ..LogEntry::default() }).unwrap();
    }

    fn ids(log: &AccessLog) -> Vec<String> {
        let entries = log.entries(Timestamp::MIN, Timestamp::MAX).unwrap();
        entries.map(|entry| entry.unwrap().entry_id).collect()
    }

    #[test]
    fn a_torn_entry_costs_no_other_and_old_days_go() {
        let folder = tempfile::tempdir().unwrap();
        let open = || AccessLog::new(folder.path().to_owned(), Duration::from_hours(48));
        ["2024-05-01T10:00:00", "2024-05-02T10:00:00"]
            .into_iter()
            .for_each(|date| append(&open(), date));
        let mut file = File::options().append(true).open(folder.path().join("2024-05-02")).unwrap();
        file.write_all(&[0, 0, 0, 40, 1, 2]).unwrap();

        let log = open();
        append(&log, "2024-05-02T11:00:00");
        assert_eq!(ids(&log), ["2024-05-01.1", "2024-05-02.1", "2024-05-02.2"]);
        append(&log, "2024-05-04T11:00:00");
        assert_eq!(ids(&log), ["2024-05-02.1", "2024-05-02.2", "2024-05-04.1"]);
    }
}
