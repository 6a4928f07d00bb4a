//! The snapshot file: every row of the state, in key order, under a checksum. It is written and
//! read a row at a time, and names no engine. `cluster.proto` has the layout.

use std::fs::File;
use std::io::{BufReader, BufWriter, Error, ErrorKind, Read, Result, Seek, Write};
use std::path::Path;

use d1sync_node::disk;
use d1sync_node::store::{self, Rows};
use d1sync_proto::cluster::{Position, Row};
use d1sync_proto::dataone::{Algorithm, Hasher};
use prost::Message;
use tempfile::NamedTempFile;

use crate::state::tables::POSITION;

const MAGIC: &[u8] = b"d1sync snapshot 1\n";

/// An open snapshot, which stays readable when a newer one takes its name.
pub struct SnapshotFile {
    file: File,
    position: Position,
}

impl SnapshotFile {
    pub fn open(path: &Path) -> Result<Self> {
        Self::from_file(File::open(path)?)
    }

    /// Reads the head of the file. The rest is checked as [`Self::rows`] reads it.
    pub fn from_file(file: File) -> Result<Self> {
        let position = Frames::start(&file)?.1;
        Ok(Self { file, position })
    }

    pub fn position(&self) -> &Position {
        &self.position
    }

    pub fn index(&self) -> Option<u64> {
        self.position.applied.map(|id| id.index)
    }

    pub fn size(&self) -> Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    pub fn into_file(mut self) -> Result<File> {
        self.file.rewind()?;
        Ok(self.file)
    }

    /// Ends with an error unless the whole file is as it was written.
    pub fn rows(&self) -> Result<Rows<'_>> {
        let mut frames = Some(Frames::start(&self.file)?.0);
        Ok(Box::new(std::iter::from_fn(move || {
            let row = frames.as_mut()?.next::<Row>().transpose();
            if let Some(Ok(row)) = row {
                return Some(Ok((row.key, row.value)));
            }
            let frames = frames.take()?;
            row.and_then(Result::err).or_else(|| frames.finish().err()).map(Err)
        })))
    }

    pub fn verify(&self) -> Result<()> {
        self.rows()?.try_for_each(|row| row.map(drop))
    }

    /// Puts a durable copy at `path`.
    pub fn copy_to(&self, path: &Path, scratch: &Path) -> Result<()> {
        let mut copy = NamedTempFile::new_in(scratch)?;
        (&self.file).rewind()?;
        std::io::copy(&mut &self.file, copy.as_file_mut())?;
        disk::persist(copy, path)
    }
}

pub fn write_view(view: &dyn store::Read, output: impl Write) -> Result<()> {
    write(&POSITION.get_or_default(view, ())?, view.scan_all(), output)
}

pub fn write(position: &Position, rows: Rows, output: impl Write) -> Result<()> {
    let mut output = BufWriter::with_capacity(256 << 10, output);
    let mut hasher = Algorithm::Sha256.hasher();
    let mut put = |bytes: &[u8]| {
        hasher.update(bytes);
        output.write_all(bytes)
    };
    put(MAGIC)?;
    let mut put_frame = |frame: Vec<u8>| {
        put(&u32::try_from(frame.len()).map_err(Error::other)?.to_be_bytes())?;
        put(&frame)
    };
    put_frame(position.encode_to_vec())?;
    for row in rows {
        let (key, value) = row?;
        put_frame(Row { key, value }.encode_to_vec())?;
    }
    put_frame(Vec::new())?;
    output.write_all(hasher.finish().value.as_bytes())?;
    output.flush()
}

struct Frames<'a> {
    input: BufReader<&'a File>,
    hasher: Hasher,
}

impl<'a> Frames<'a> {
    fn start(mut file: &'a File) -> Result<(Self, Position)> {
        file.rewind()?;
        let mut frames = Self { input: BufReader::new(file), hasher: Algorithm::Sha256.hasher() };
        if frames.take(MAGIC.len() as u64)? != MAGIC {
            return Err(damaged("it does not start as one of format 1 does"));
        }
        let position = frames.next()?.ok_or_else(|| damaged("it has no position"))?;
        Ok((frames, position))
    }

    fn next<M: Message + Default>(&mut self) -> Result<Option<M>> {
        let length = self.take(4)?.iter().fold(0, |length, &byte| length << 8 | u64::from(byte));
        if length == 0 {
            return Ok(None);
        }
        M::decode(&*self.take(length)?).map(Some).map_err(|_| damaged("a row cannot be decoded"))
    }

    fn take(&mut self, length: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        if self.input.by_ref().take(length).read_to_end(&mut bytes)? as u64 != length {
            return Err(damaged("it is cut short"));
        }
        self.hasher.update(&bytes);
        Ok(bytes)
    }

    fn finish(self) -> Result<()> {
        let mut stated = Vec::new();
        self.input.take(65).read_to_end(&mut stated)?;
        let is_right = stated == self.hasher.finish().value.as_bytes();
        if is_right { Ok(()) } else { Err(damaged("its checksum is wrong")) }
    }
}

fn damaged(how: &str) -> Error {
    Error::new(ErrorKind::InvalidData, format!("the snapshot is damaged: {how}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<Vec<store::Row>> {
        let mut file = tempfile::tempfile()?;
        file.write_all(bytes)?;
        SnapshotFile::from_file(file)?.rows()?.collect()
    }

    #[test]
    fn any_changed_or_missing_byte_is_noticed() {
        let rows = vec![(b"a".to_vec(), b"1".to_vec()), (b"b".to_vec(), Vec::new())];
        let mut bytes = Vec::new();
        write(&Position::default(), Box::new(rows.clone().into_iter().map(Ok)), &mut bytes)
            .unwrap();
        assert_eq!(read(&bytes).unwrap(), rows);

        for at in 0..bytes.len() {
            assert!(read(&bytes[..at]).is_err(), "cut at {at}");
            let mut flipped = bytes.clone();
            flipped[at] ^= 1;
            assert!(read(&flipped).is_err(), "flipped at {at}");
        }
    }
}
