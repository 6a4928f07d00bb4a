//! CNIdentity. Anyone may look people up, as in DataONE, but sees no e-mail address but their own.

use axum::extract::Request;
use axum::http::header::CONTENT_TYPE;
use d1sync_node::access::Caller;
use d1sync_node::http::{ApiError, ApiResult, Form, Identifier, Parameters, long_work_turn};
use d1sync_node::store::Read;
use d1sync_proto::Subject;
use d1sync_proto::commands::change_identity::Change;
use d1sync_proto::commands::command::Action;
use d1sync_proto::commands::{ChangeIdentity, SubjectPair};
use d1sync_proto::dataone::{ExceptionKind, Group, Person, SubjectInfo};

use super::Session;
use crate::state::tables::{ACCOUNTS, GROUPS};
use crate::state::{accounts, identities};

const LARGEST_ANSWER: usize = 8 << 20;

/// DataONE's Python client sends `requestMapIdentity` here too.
pub async fn register(session: Session, request: Request) -> ApiResult {
    let form = form(&session, request).await?;
    if form.has("subject") && !form.has("person") {
        return about(&session, form.subject("subject")?, Change::RequestMap).await;
    }
    let person: Person = form.document("person")?;
    change(&session, person.subject.clone(), Change::RegisterAccount(person)).await
}

/// Without a body, it is that client's `verifyAccount`.
pub async fn update(
    session: Session,
    Identifier(subject): Identifier<Subject>,
    request: Request,
) -> ApiResult {
    if !request.headers().contains_key(CONTENT_TYPE) {
        return verify(session, Identifier(subject)).await;
    }
    let person: Person = form(&session, request).await?.document("person")?;
    if person.subject != subject {
        return Err(ApiError::invalid_request(format!("the person is not {subject}")));
    }
    change(&session, subject, Change::UpdateAccount(person)).await
}

pub async fn verify(session: Session, Identifier(subject): Identifier<Subject>) -> ApiResult {
    session.admin()?;
    about(&session, subject, Change::VerifyAccount).await
}

pub async fn map(session: Session, request: Request) -> ApiResult {
    session.admin()?;
    let form = session.form(request).await?;
    let (one, other) = (form.subject("primarySubject")?, form.subject("secondarySubject")?);
    about(&session, one, |one| Change::Map(SubjectPair { one, other })).await
}

pub async fn unmap(session: Session, Identifier(other): Identifier<Subject>) -> ApiResult {
    about(&session, other, Change::Unmap).await
}

pub async fn request_map(session: Session, request: Request) -> ApiResult {
    about(&session, form(&session, request).await?.subject("subject")?, Change::RequestMap).await
}

pub async fn confirm_map(session: Session, Identifier(asker): Identifier<Subject>) -> ApiResult {
    about(&session, asker, Change::ConfirmMap).await
}

pub async fn deny_map(session: Session, Identifier(other): Identifier<Subject>) -> ApiResult {
    about(&session, other, Change::DenyMap).await
}

pub async fn create_group(session: Session, request: Request) -> ApiResult {
    let group: Group = form(&session, request).await?.document("group")?;
    change(&session, group.subject.clone(), Change::CreateGroup(group)).await
}

pub async fn update_group(session: Session, request: Request) -> ApiResult {
    let group: Group = form(&session, request).await?.document("group")?;
    change(&session, group.subject.clone(), Change::UpdateGroup(group)).await
}

async fn form(session: &Session, request: Request) -> ApiResult<Form> {
    session.authenticated()?;
    session.form(request).await
}

async fn about(
    session: &Session,
    subject: Subject,
    make: impl FnOnce(Subject) -> Change,
) -> ApiResult {
    change(session, subject.clone(), make(subject)).await
}

/// Answers with the subject that the change is about.
async fn change(session: &Session, subject: Subject, change: Change) -> ApiResult {
    session.authenticated()?;
    let command = ChangeIdentity { caller: session.caller.clone(), change: Some(change) };
    session.node.cluster.propose(Action::ChangeIdentity(command)).await?;
    session.reply(&subject)
}

/// With `flat=true`, which our members ask for, the answer is one person who has all the subject's
/// aliases as groups. That stays small, whatever groups others have put the subject in.
pub async fn get(
    session: Session,
    Identifier(subject): Identifier<Subject>,
    parameters: Parameters,
) -> ApiResult {
    let is_flat = parameters.switch("flat")? == Some(true);
    let info = session.answer(move |store, caller| {
        if is_flat {
            let person = stand_in(&identities::standing_of(store, &subject)?);
            return Ok(SubjectInfo { persons: vec![person], groups: Vec::new() });
        }
        let unknown = ApiError::not_found(format!("{subject} has no account, and is in no group"));
        let info = described(store, caller, identities::closure(store, vec![subject])?)?;
        if info == SubjectInfo::default() { Err(unknown) } else { Ok(info) }
    });
    info.await
}

pub async fn pending_map(session: Session, Identifier(other): Identifier<Subject>) -> ApiResult {
    let own = session.authenticated()?;
    let info = session.answer(move |store, caller| {
        if !accounts::is_pending(store, &own, &other)? {
            return Err(ApiError::not_found(format!("no mapping of {own} and {other} is pending")));
        }
        described(store, caller, identities::closure(store, vec![other])?)
    });
    info.await
}

/// People, and then groups, that have `query` in their subject or a name, in any letter case.
pub async fn list(session: Session, parameters: Parameters) -> ApiResult {
    let (start, count) = parameters.slice()?;
    let query = parameters.get::<String>("query")?.unwrap_or_default().to_lowercase();
    let verified = match parameters.get::<String>("status")?.as_deref() {
        None => None,
        Some("verified") => Some(true),
        Some("unverified") => Some(false),
        Some(_) => return Err(ApiError::invalid_request("status is verified or unverified")),
    };
    let turn = long_work_turn().await?;
    let info = session.answer(move |store, caller| {
        let _turn = turn;
        let if_found = |subject: Subject, name: String| {
            let has_query = |text: &str| text.to_lowercase().contains(&query);
            (has_query(subject.as_str()) || has_query(&name)).then_some(subject)
        };
        let people = ACCOUNTS.scan(store, ()).map(|account| {
            let account = account?;
            let name = format!("{} {}", account.given_names.join(" "), account.family_name);
            let has_status = verified.is_none_or(|wanted| wanted == account.verified());
            Ok(if_found(account.subject, name).filter(|_| has_status))
        });
        let groups = GROUPS.scan(store, ()).take_while(|_| verified.is_none());
        let groups = groups.map(|group| group.map(|group| if_found(group.subject, group.name)));
        let page =
            people.chain(groups).filter_map(Result::transpose).skip(start as usize).take(count);
        described(store, caller, page.collect::<Result<_, _>>()?)
    });
    info.await
}

/// Who the caller is taken to be, whether or not it has an account.
pub async fn echo_credentials(session: Session) -> ApiResult {
    let own = session.authenticated()?;
    let info = session.answer(move |store, caller| {
        let subjects = [vec![own.clone()], caller.aliases.clone()].concat();
        let mut info = described(store, caller, identities::closure(store, subjects)?)?;
        if !info.persons.iter().any(|person| person.subject == own) {
            info.persons.insert(0, stand_in(caller));
        }
        Ok(info)
    });
    info.await
}

/// A person who is nothing but a caller. The schema wants names.
fn stand_in(caller: &Caller) -> Person {
    let subject = caller.name();
    let aliases = caller.aliases.iter().filter(|&alias| !alias.is_symbolic() && *alias != subject);
    Person {
        given_names: vec!["unknown".to_owned()],
        family_name: "unknown".to_owned(),
        member_of: aliases.cloned().collect(),
        verified: Some(caller.is(&Subject::verified())),
        subject,
        ..Person::default()
    }
}

fn described(store: &dyn Read, caller: &Caller, subjects: Vec<Subject>) -> ApiResult<SubjectInfo> {
    let (mut info, mut bytes) = (SubjectInfo::default(), 0);
    for subject in &subjects {
        bytes += identities::describe(store, subject, &mut info)?;
        if bytes > LARGEST_ANSWER {
            let reason = format!("the answer is past the limit of {LARGEST_ANSWER} bytes");
            return Err(ApiError::new(ExceptionKind::InsufficientResources, reason));
        }
    }
    for person in &mut info.persons {
        if !caller.is_admin && !caller.is(&person.subject) {
            person.emails.clear();
        }
    }
    Ok(info)
}
