//! Checks that an upload is what its system metadata says. These block.

use d1sync_proto::dataone::{Algorithm, ExceptionKind, SystemMetadata};
use d1sync_proto::{Document, Pid, excerpt};

use super::{ApiError, ApiResult, Form};
use crate::disk::Blob;

pub fn invalid_record(fault: impl ToString) -> ApiError {
    ApiError::new(ExceptionKind::InvalidSystemMetadata, fault)
}

/// The part `sysmeta`, which must be the record of `pid`.
pub(super) fn checked_record(form: &Form, pid: &Pid) -> ApiResult<SystemMetadata> {
    let meta = SystemMetadata::from_xml(form.bytes("sysmeta")?, form.limits.xml());
    let meta = meta.map_err(invalid_record)?;
    Err(invalid_record(if meta.identifier != *pid {
        format!("the pid is {pid}, but the system metadata is that of {}", meta.identifier)
    } else if meta.series_id.as_ref() == Some(pid) {
        "the seriesId must differ from the identifier".to_owned()
    } else {
        return Ok(meta);
    }))
}

/// The parts `sysmeta` and `object`.
pub fn checked_upload(mut form: Form, pid: &Pid) -> ApiResult<(SystemMetadata, Blob)> {
    let (meta, bytes) = (checked_record(&form, pid)?, form.take_object()?);
    let Some(algorithm) = Algorithm::named(&meta.checksum.algorithm) else {
        let name = excerpt(&meta.checksum.algorithm, 40);
        let known = Algorithm::ALL.map(Algorithm::name).join(", ");
        return Err(invalid_record(format!(
            "the checksum algorithm {name:?} is not one of {known}"
        )));
    };
    if meta.size != bytes.size() {
        let (size, given) = (bytes.size(), meta.size);
        return Err(invalid_record(format!(
            "the object has {size} bytes, but its size is given as {given}"
        )));
    }
    let blob = bytes.into_blob()?;
    let checksum = blob.checksum(algorithm)?;
    if !checksum.matches(&meta.checksum) {
        let given = &meta.checksum;
        return Err(invalid_record(format!(
            "the object's checksum is {checksum}, but it is given as {given}"
        )));
    }
    Ok((meta, blob))
}
