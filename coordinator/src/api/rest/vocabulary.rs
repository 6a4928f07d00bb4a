//! The formats and checksum algorithms that the federation knows.

use d1sync_node::http::{ApiError, ApiResult, Identifier};
use d1sync_proto::FormatId;
use d1sync_proto::dataone::{Algorithm, ChecksumAlgorithmList, ObjectFormatList};

use super::Session;
use crate::state::tables::FORMATS;

pub async fn list_formats(session: Session) -> ApiResult {
    let list = session.answer(|store, _| {
        let formats = FORMATS.all(store, ())?;
        Ok(ObjectFormatList { start: 0, total: formats.len() as u64, formats })
    });
    list.await
}

pub async fn get_format(session: Session, Identifier(id): Identifier<FormatId>) -> ApiResult {
    let unknown = ApiError::not_found(format!("the format {id} is not registered"));
    session.answer(move |store, _| FORMATS.get(store, &id)?.ok_or(unknown)).await
}

pub async fn list_algorithms(session: Session) -> ApiResult {
    let algorithms = Algorithm::ALL.map(|algorithm| algorithm.name().to_owned()).into();
    session.reply(&ChecksumAlgorithmList { algorithms })
}
