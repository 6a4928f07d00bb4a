//! Quartz cron expressions, in UTC. croner does the calendar; this adds the few forms that it lacks.

use croner::Cron;
use croner::errors::CronError;
use croner::parser::{CronParser, Seconds};
use d1sync_proto::Timestamp;
use d1sync_proto::dataone::Schedule;

const MONTHS: [&str; 12] =
    ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"];

pub struct Quartz {
    cron: Cron,
    /// The N of `L-N`.
    days_before_the_last: Option<i8>,
}

impl Quartz {
    pub fn new(schedule: &Schedule) -> Result<Self, CronError> {
        let Schedule { sec, min, hour, mday, mon, wday, year } = schedule;
        let [mday, mon, wday] = [mday, mon, wday].map(|field| field.to_uppercase());
        // Quartz wants one of the two day fields to be "?". Where neither is, DataONE's coordinator
        // drops the weekday, unless the day of the month is "*".
        let (mday, wday) = match (mday.as_str(), wday.as_str()) {
            ("?" | "*", "?") => ("*", "*"),
            ("?" | "*", "L") => ("*", "SAT"),
            ("?" | "*", wday) => ("*", wday),
            (mday, _) => (mday, "*"),
        };
        let days_before_the_last = mday
            .strip_prefix("L-")
            .and_then(|days| days.parse().ok())
            .filter(|days| (0..=30).contains(days));
        let mday = if days_before_the_last.is_some() { "*" } else { mday };
        let mon = MONTHS
            .iter()
            .zip(1..)
            .fold(mon, |mon, (name, number)| mon.replace(name, &format!("{number}")));

        let (min, hour) = (unwrapped(min, 0, 59), unwrapped(hour, 0, 23));
        let (mday, mon) = (unwrapped(mday, 1, 31), unwrapped(&mon, 1, 12));
        let parser = CronParser::builder()
            .seconds(Seconds::Required)
            .alternative_weekdays(true)
            .sloppy_ranges(true);
        let cron =
            parser.build().parse(&format!("{sec} {min} {hour} {mday} {mon} {wday} {year}"))?;
        Ok(Self { cron, days_before_the_last })
    }

    pub fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        let mut after = time.to_civil().with().subsec_nanosecond(0).build().ok()?;
        // Eight years hold a 29th of February, if the schedule is ever to fire.
        for _ in 0..8 * 366 {
            let next = self.cron.find_next_occurrence(&after, false).ok()?;
            if self
                .days_before_the_last
                .is_none_or(|days| next.day() + days == next.days_in_month())
            {
                return Some(Timestamp::from_civil(next));
            }
            after = next.date().at(23, 59, 59, 0);
        }
        None
    }
}

/// The field with each range that wraps around, like the hours 22-2, written out as a list.
fn unwrapped(field: &str, lowest: u32, highest: u32) -> String {
    let as_list = |item: &str| {
        let (range, step) = item.split_once('/').unwrap_or((item, "1"));
        let (from, to) = range.split_once('-')?;
        let (from, to, step): (u32, u32, usize) =
            (from.parse().ok()?, to.parse().ok()?, step.parse().ok()?);
        (lowest <= to && to < from && from <= highest && step > 0).then(|| {
            let values = (from..=highest).chain(lowest..=to).step_by(step);
            values.map(|value| value.to_string()).collect::<Vec<_>>().join(",")
        })
    };
    field
        .split(',')
        .map(|item| as_list(item).unwrap_or(item.to_owned()))
        .collect::<Vec<_>>()
        .join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn next_after(schedule: &Schedule, time: Timestamp) -> Option<Timestamp> {
        Quartz::new(schedule).unwrap().next_after(time)
    }

    #[test]
    fn every_form_of_quartz_fires_when_quartz_would() {
        // A Wednesday, in a month that ends on a Sunday.
        let start: Timestamp = "2024-03-13T10:07:30.5Z".parse().unwrap();
        let mut wrong = Vec::new();
        for (schedule, next) in [
            ("0 0/5 * * * ? *", "2024-03-13T10:10"),
            ("30 * * * * ?", "2024-03-13T10:08:30"),
            ("0 /20 * * * ?", "2024-03-13T10:20"),
            ("0 3/20 * * * ?", "2024-03-13T10:23"),
            ("0 05,50 08-09 * * ?", "2024-03-14T08:05"),
            ("0 10-40/15 11 * * ?", "2024-03-13T11:10"),
            ("0 0 22-2 * * ?", "2024-03-13T22:00"),
            ("0 50-20/15 * * * ?", "2024-03-13T10:20"),
            ("0 0 0 1 jan,SEP ?", "2024-09-01"),
            ("0 0 0 1 NOV-FEB ?", "2024-11-01"),
            ("0 0 0 1/10 * ?", "2024-03-21"),
            ("0 0 0 ? * 1", "2024-03-17"),
            ("0 0 0 ? * 7", "2024-03-16"),
            ("0 0 0 ? * MON-TUE", "2024-03-18"),
            ("0 0 0 ? * SAT-MON", "2024-03-16"),
            ("0 0 0 ? * 1/2", "2024-03-14"),
            ("0 0 0 ? * L", "2024-03-16"),
            ("0 0 0 ? * 6L", "2024-03-29"),
            ("0 0 0 ? * FRIL", "2024-03-29"),
            ("0 0 0 ? * 6#1", "2024-04-05"),
            ("0 0 0 ? * FRI#3", "2024-03-15"),
            ("0 0 0 L * ?", "2024-03-31"),
            ("0 0 0 L-3 * ?", "2024-03-28"),
            ("0 0 0 LW * ?", "2024-03-29"),
            ("0 0 0 16W * ?", "2024-03-15"),
            ("0 0 0 1W JUN ?", "2024-06-03"),
            ("0 0 0 29 2 ? 2025-2030", "2028-02-29"),
            ("0 0 0 1 1 ? 2020/4", "2028-01-01"),
            // Neither day field is "?".
            ("0 0 0 20 * MON", "2024-03-20"),
            ("0 0 0 * * MON", "2024-03-18"),
            ("0 0 0 * * *", "2024-03-14"),
        ] {
            let found = next_after(&schedule.parse().unwrap(), start);
            if found != next.parse().ok() {
                wrong.push((schedule, found));
            }
        }
        assert_eq!(wrong, []);
    }

    #[test]
    fn a_schedule_that_has_run_out_is_never_due() {
        let start = "2024-03-13".parse().unwrap();
        for schedule in ["0 0 0 1 1 ? 2020", "0 0 0 30 2 ? *"] {
            assert_eq!(next_after(&schedule.parse().unwrap(), start), None);
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for schedule in
            ["0 61 * * * ?", "0 0 0 ? * 8", "0 0 0 ? FOO 1", "0 0/0 * * * ?", "0 0 0 L-40 * ?"]
        {
            assert!(Quartz::new(&schedule.parse().unwrap()).is_err(), "{schedule}");
        }
    }
}
