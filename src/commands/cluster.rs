//! `status`, `cluster` and `verify`.

use std::time::Duration;

use anyhow::{bail, ensure};
use d1sync_coordinator::PeerFlag;
use d1sync_node::client::grpc::reply;
use d1sync_proto::v1::*;
use tokio::time::{Instant, sleep};

use super::{Session, node};
use crate::output::{Text, row};

/// A change of seats that makes no progress for this long is no longer waited for.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the seats, and who fills them
    List,
    /// Add a seat for a coordinator that is running with an empty directory, and wait until it votes
    Add {
        #[arg(value_name = "N=ADDR")]
        seat: PeerFlag,
    },
    /// Remove a seat, once the others hold all that its coordinator does
    Remove { seat: u64 },
    /// Make a seat's coordinator the leader
    Transfer { seat: u64 },
}

impl Command {
    pub(super) async fn run(self, mut session: Session) -> anyhow::Result<()> {
        let client = &mut session.client;
        let seats = match self {
            Self::List => reply(client.list_seats(ListSeatsRequest {}).await)?,
            Self::Transfer { seat } => {
                reply(client.transfer_leadership(TransferLeadershipRequest { seat }).await)?
            }
            Self::Add { seat: PeerFlag { seat, address } } => {
                let seats = reply(client.add_seat(AddSeatRequest { seat, address }).await)?;
                let votes = |found: Option<&Seat>| {
                    found.is_some_and(|seat| ["voter", "leader"].contains(&&*seat.role))
                };
                session.wait_for_seat(seats, seat, votes).await?
            }
            Self::Remove { seat } => {
                let own_seat = reply(client.get_status(GetStatusRequest {}).await)?.seat;
                ensure!(
                    own_seat != seat,
                    "this is seat {seat} itself; point --url at a coordinator that stays"
                );
                let seats = reply(client.remove_seat(RemoveSeatRequest { seat }).await)?;
                session.wait_for_seat(seats, seat, |found| found.is_none()).await?
            }
        };
        session.output.show(&seats, |seats, text| render_seats(&seats.coordinators, text))
    }
}

impl Session {
    async fn wait_for_seat(
        &mut self,
        mut seats: SeatList,
        number: u64,
        is_done: impl Fn(Option<&Seat>) -> bool,
    ) -> anyhow::Result<SeatList> {
        let slowest = |seats: &SeatList| {
            seats
                .coordinators
                .iter()
                .filter(|seat| seat.reachable)
                .map(|seat| seat.blobs_through)
                .min()
        };
        let mut last_progress = Instant::now();
        while !is_done(seats.coordinators.iter().find(|seat| seat.seat == number)) {
            if last_progress.elapsed() > PATIENCE {
                bail!(
                    "the change to seat {number} is recorded, but not finished; `d1sync cluster list` follows it"
                );
            }
            sleep(Duration::from_millis(200)).await;
            // There may be an election on the way.
            if let Ok(newer) = reply(self.client.list_seats(ListSeatsRequest {}).await) {
                if slowest(&newer) > slowest(&seats) {
                    last_progress = Instant::now();
                }
                seats = newer;
            }
        }
        Ok(seats)
    }
}

pub(super) async fn status(Session { mut client, output }: Session) -> anyhow::Result<()> {
    output.show(&reply(client.get_status(GetStatusRequest {}).await)?, render_status)
}

pub fn render_status(status: &Status, text: &mut Text) {
    let Status { node_id, objects, last_event, leader, .. } = status;
    text.line(format!(
        "{node_id}: {objects} objects, {last_event} events, leader in seat {leader}"
    ));
    render_seats(&status.coordinators, text);
    node::render_members(&status.members, text);
}

fn render_seats(seats: &[Seat], text: &mut Text) {
    let row = |seat: &Seat| {
        let address = if seat.address.is_empty() { "-" } else { &seat.address };
        let state = if seat.reachable {
            format!("applied {}", seat.applied_index)
        } else {
            "unreachable".to_owned()
        };
        row![seat.seat, address, seat.role, state, seat.problem()]
    };
    text.table(["SEAT", "ADDRESS", "ROLE", "STATE", ""], seats.iter().map(row));
}

pub(super) async fn verify(Session { mut client, output }: Session) -> anyhow::Result<()> {
    let verification = reply(client.verify(VerifyRequest {}).await)?;
    output.show(&verification, |Verification { ok, index, coordinators }, text| {
        text.line(format!(
            "{} at log index {index}",
            if *ok { "all is well" } else { "faults found" }
        ));
        let row = |seat: &SeatVerification| {
            row![seat.seat, format!("{:.16}", seat.digest), seat.rows, seat.blobs, seat.bad_blobs]
        };
        text.table(
            ["SEAT", "DIGEST", "ROWS", "STORED OBJECTS", "BAD"],
            coordinators.iter().map(row),
        );
        for seat in coordinators {
            seat.problems
                .iter()
                .for_each(|problem| text.line(format!("seat {}: {problem}", seat.seat)));
        }
    })?;
    match verification
        .coordinators
        .iter()
        .find_map(|seat| Some((seat.seat, seat.problems.first()?)))
    {
        Some((seat, problem)) => bail!("seat {seat}: {problem}"),
        None => Ok(()),
    }
}
