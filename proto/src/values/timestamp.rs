use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;

use super::InvalidValue;

/// An instant, to the microsecond, in the years 1 to 9999: what an XML `dateTime` can hold.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
#[prost(skip_debug)]
pub struct Timestamp(#[prost(int64, required, tag = "1")] i64);

impl Timestamp {
    pub const MIN: Self = Self(-62_135_596_800_000_000);
    pub const MAX: Self = Self(253_402_300_799_999_999);

    pub fn from_micros(micros: i64) -> Self {
        Self(micros.clamp(Self::MIN.0, Self::MAX.0))
    }

    pub fn as_micros(self) -> i64 {
        self.0
    }

    /// Rounded down to the millisecond, the finest date that every member understands.
    pub fn floor_to_millis(self) -> Self {
        Self(self.0 - self.0.rem_euclid(1000))
    }

    /// The time from `earlier` to this instant; zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }

    /// The date and time in UTC.
    pub fn to_civil(self) -> jiff::civil::DateTime {
        EPOCH.saturating_add(jiff::SignedDuration::from_micros(self.0))
    }

    /// The instant of a date and time in UTC.
    pub fn from_civil(civil: jiff::civil::DateTime) -> Self {
        let micros = civil.duration_since(EPOCH).as_nanos().div_euclid(1000);
        Self::from_micros(micros.try_into().unwrap_or(i64::MAX))
    }
}

const EPOCH: jiff::civil::DateTime = jiff::civil::datetime(1970, 1, 1, 0, 0, 0, 0);

fn micros_of(duration: Duration) -> i64 {
    duration.as_micros().try_into().unwrap_or(i64::MAX)
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self::from_micros(self.0.saturating_add(micros_of(duration)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self::from_micros(self.0.saturating_sub(micros_of(duration)))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        match time.duration_since(UNIX_EPOCH) {
            Ok(after) => Self(0) + after,
            Err(before) => Self(0) - before.duration(),
        }
    }
}

impl FromStr for Timestamp {
    type Err = InvalidValue;

    /// Reads an ISO 8601 date, with or without a time, with any offset or none (which is UTC).
    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let invalid = || InvalidValue::new(text, "is not a date like 2024-05-31T12:00:00.000Z");
        // XML Schema spells the midnight that ends a day as hour 24, which jiff does not read.
        let ends_day = text.contains("T24:00:00");
        let text = if ends_day { &text.replace("T24:", "T00:") } else { text };
        let pieces = Pieces::parse(text).map_err(|_| invalid())?;

        let civil = pieces.date().to_datetime(pieces.time().unwrap_or_default());
        let offset = pieces.to_numeric_offset().unwrap_or(Offset::UTC).seconds();
        let seconds_to_utc = i64::from(ends_day) * 86_400 - i64::from(offset);
        let micros = Self::from_civil(civil).0 + seconds_to_utc * 1_000_000;
        if civil.year() < 1 || Self::from_micros(micros).0 != micros {
            return Err(invalid());
        }
        Ok(Self(micros))
    }
}

impl fmt::Display for Timestamp {
    /// UTC, with milliseconds as DataONE asks, or with microseconds where there are any.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = if self.0 % 1000 == 0 { 3 } else { 6 };
        write!(f, "{:.digits$}Z", self.to_civil())
    }
}

impl fmt::Debug for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_are_read_with_any_offset_or_none() {
        for (text, utc) in [
            ("2024-05-31", "2024-05-31T00:00:00.000Z"),
            ("2024-05-31T12:00:00", "2024-05-31T12:00:00.000Z"),
            ("2024-05-31T12:00:00.5Z", "2024-05-31T12:00:00.500Z"),
            ("2024-05-31T12:00:00.405007+00:00", "2024-05-31T12:00:00.405007Z"),
            ("2024-05-31T12:00:00.1234567Z", "2024-05-31T12:00:00.123456Z"),
            ("2024-05-31T23:30:00-06:00", "2024-06-01T05:30:00.000Z"),
            ("2024-05-31T01:00:00+0545", "2024-05-30T19:15:00.000Z"),
            ("2024-05-31T24:00:00Z", "2024-06-01T00:00:00.000Z"),
            ("1933-03-03T13:13:13.3333", "1933-03-03T13:13:13.333300Z"),
            ("0001-01-01T00:00:00Z", "0001-01-01T00:00:00.000Z"),
            ("9999-12-31T23:59:59.999999Z", "9999-12-31T23:59:59.999999Z"),
        ] {
            assert_eq!(text.parse::<Timestamp>().unwrap().to_string(), utc);
        }
    }

    #[test]
    fn what_a_schema_could_not_hold_is_refused() {
        for text in ["", "01/02/2024", "2024-02-30", "0000-06-01", "9999-12-31T23:00:00-06:00"] {
            assert!(text.parse::<Timestamp>().is_err(), "{text}");
        }
    }

    #[test]
    fn arithmetic_stops_at_the_ends_of_the_calendar() {
        assert_eq!(Timestamp::MIN + Duration::MAX, Timestamp::MAX);
        assert_eq!(Timestamp::MIN - Duration::MAX, Timestamp::MIN);
        assert_eq!(Timestamp::MIN.since(Timestamp::MAX), Duration::ZERO);
    }
}
