//! One pass over a member's listing: which page to ask for next, and whether the pages can be
//! trusted to have shown everything. Nothing is assumed about order, page size or totals.
//!
//! Pages are asked for by offset, each starting at the last entry of the one before. An edit that
//! shifts the offsets then shows as two pages that do not join. The end is the page that has only
//! that one entry, so neither a wrong total nor a short page can end a pass early, and no request
//! starts past the end. A member that cannot page by offset is paged by date.

use d1sync_node::client::PageRequest;
use d1sync_proto::{Pid, Timestamp};

/// Insertions ahead of the offset can make a few pages in a row show nothing new.
const MOST_BARREN_PAGES: u32 = 20;

/// Which of `fromDate`, `start` and `count` to send, in the order in which we try them.
const PARAMETERS: [Parameters; 6] = {
    const fn with(from: bool, start: bool, count: bool) -> Parameters {
        Parameters { from, start, count }
    }
    [
        with(true, true, true),
        with(true, true, false),
        with(true, false, true),
        with(true, false, false),
        with(false, true, true),
        with(false, false, false),
    ]
};

#[derive(Clone, Copy)]
struct Parameters {
    from: bool,
    start: bool,
    count: bool,
}

/// What a page held.
#[derive(Debug, Clone, Default)]
pub struct Page {
    pub total: Option<u64>,
    pub entries: u64,
    /// Entries whose PID had not yet been listed in this pass.
    pub new_pids: u64,
    pub first: Option<Pid>,
    pub last: Option<Pid>,
    pub oldest: Option<Timestamp>,
    pub newest: Option<Timestamp>,
    /// Some entry was older than one before it.
    pub is_unsorted: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Ending {
    /// The total never changed, as many PIDs were listed, and the pages joined up.
    Consistent,
    /// The end was reached, but something may have been hidden on the way.
    Doubtful(&'static str),
    Stalled,
}

pub struct Pass {
    request: PageRequest,
    parameters: std::slice::Iter<'static, Parameters>,
    from: Option<Timestamp>,
    page_size: u64,
    previous: Option<Page>,
    is_by_date: bool,
    overlaps: bool,
    total: Option<u64>,
    pids: u64,
    largest_page: u64,
    barren_pages: u32,
    doubt: Option<&'static str>,
}

impl Pass {
    pub fn new(from: Option<Timestamp>, page_size: u64) -> Self {
        let mut pass = Self {
            request: PageRequest::default(),
            parameters: PARAMETERS.iter(),
            from,
            page_size,
            previous: None,
            is_by_date: false,
            overlaps: false,
            total: None,
            pids: 0,
            largest_page: 0,
            barren_pages: 0,
            doubt: None,
        };
        pass.try_fewer_parameters();
        pass
    }

    pub fn request(&self) -> PageRequest {
        self.request
    }

    pub fn has_begun(&self) -> bool {
        self.previous.is_some()
    }

    /// After a refusal of the first page. False if there is nothing left to try.
    pub fn try_fewer_parameters(&mut self) -> bool {
        let Some(send) = self.parameters.next() else { return false };
        self.request = PageRequest {
            from: self.from.filter(|_| send.from),
            start: send.start.then_some(0),
            count: send.count.then_some(self.page_size),
        };
        true
    }

    /// A later page was refused: it is past the end, or the member takes no offset but zero.
    pub fn on_refusal(&mut self) -> Option<Ending> {
        if self.is_by_date {
            Some(Ending::Stalled)
        } else if !self.overlaps {
            Some(self.at_end())
        } else {
            self.give_up_offsets()
        }
    }

    /// `None` if there is another page to ask for.
    pub fn on_page(&mut self, page: Page) -> Option<Ending> {
        self.pids += page.new_pids;
        self.largest_page = self.largest_page.max(page.entries);
        let previous = self.previous.replace(page.clone());
        self.barren_pages = if page.new_pids == 0 { self.barren_pages + 1 } else { 0 };
        if self.is_by_date {
            return self.page_by_date(&page).or(self.has_stalled().then_some(Ending::Stalled));
        }

        if let Some(previous) = previous {
            if page.total != self.total {
                self.doubt = Some("its total changed");
            }
            if page.entries > 0 && (&page.first, &page.last) == (&previous.first, &previous.last) {
                return self.give_up_offsets();
            }
            if page.first != previous.last.filter(|_| self.overlaps) {
                self.doubt.get_or_insert("its pages did not join up");
            }
        } else {
            self.total = page.total;
        }
        if page.entries <= u64::from(self.overlaps) {
            return self.look_past_the_end();
        }
        let Some(start) = self.request.start else {
            return self.give_up_offsets();
        };
        // With pages of one entry, an overlap would be no advance.
        self.overlaps = page.entries > 1;
        self.request.start = Some(start + page.entries - u64::from(self.overlaps));
        self.has_stalled().then_some(Ending::Stalled)
    }

    fn has_stalled(&self) -> bool {
        self.barren_pages > MOST_BARREN_PAGES
    }

    /// A member that drops private objects after it has cut the page can send an empty one in the
    /// middle. So where the total says that there is more, we look a few pages further.
    fn look_past_the_end(&mut self) -> Option<Ending> {
        let step = if self.largest_page > 1 { self.largest_page - 1 } else { self.page_size };
        let next = self.request.start.map(|start| start + step);
        if self.total == Some(self.pids)
            || next.is_none()
            || next >= self.total
            || self.has_stalled()
        {
            return Some(self.at_end());
        }
        (self.request.start, self.overlaps) = (next, false);
        None
    }

    fn at_end(&self) -> Ending {
        match self.doubt {
            Some(doubt) => Ending::Doubtful(doubt),
            None if self.total == Some(self.pids) => Ending::Consistent,
            None => Ending::Doubtful("its total is not the number of objects that it listed"),
        }
    }

    /// Unless we have everything already, starts again with a request for all of it at once.
    fn give_up_offsets(&mut self) -> Option<Ending> {
        if self.total == Some(self.pids) {
            return Some(self.at_end());
        }
        (self.is_by_date, self.barren_pages) = (true, 0);
        self.request.start = None;
        let everything = self.total.unwrap_or(0).clamp(self.page_size, i32::MAX as u64);
        self.request.count = self.request.count.map(|_| everything);
        None
    }

    /// Sound only where the oldest come first: else what is cut off a page is lost for good.
    fn page_by_date(&mut self, page: &Page) -> Option<Ending> {
        let has_advanced = self.request.from > self.from;
        let is_whole = page.total == Some(page.entries);
        let is_oldest_first = !page.is_unsorted && (has_advanced || page.oldest < page.newest);
        if is_whole && !has_advanced {
            Some(self.at_end())
        } else if !is_oldest_first {
            Some(Ending::Stalled)
        } else if page.newest > self.request.from {
            self.request.from = page.newest;
            None
        } else if is_whole || page.entries < self.largest_page {
            Some(self.at_end())
        } else {
            Some(Ending::Stalled)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// A member with quirks. Its objects are a date and a number each.
    #[derive(Debug, Clone)]
    struct Member {
        objects: Vec<(i64, u32)>,
        newest_first: bool,
        cap: usize,
        ignores_start: bool,
        refuses_start: bool,
        refuses_count: bool,
        total_error: u64,
    }

    impl Member {
        fn random(random: &mut fastrand::Rng) -> Self {
            let dates = *random.choice(&[1, 5, 1000]).unwrap();
            Self {
                objects: (0..random.u32(..40))
                    .map(|number| (random.i64(0..dates), number))
                    .collect(),
                newest_first: random.bool(),
                cap: *random.choice(&[1, 2, 7, 100]).unwrap(),
                ignores_start: random.u8(..5) == 0,
                refuses_start: random.u8(..5) == 0,
                refuses_count: random.u8(..5) == 0,
                total_error: *random.choice(&[0, 0, 3]).unwrap(),
            }
        }

        fn answer(&self, request: PageRequest) -> Option<(Vec<(i64, u32)>, u64)> {
            let mut all = self.objects.clone();
            all.retain(|&(date, _)| request.from.is_none_or(|from| date >= from.as_micros()));
            all.sort();
            if self.newest_first {
                all.reverse();
            }
            let start = request.start.filter(|_| !self.ignores_start).unwrap_or(0) as usize;
            let is_refused = self.refuses_start && request.start.is_some()
                || self.refuses_count && request.count.is_some()
                || start >= all.len().max(1);
            let count = request.count.map_or(self.cap, |count| self.cap.min(count as usize));
            let page = all.iter().skip(start).take(count).copied().collect();
            (!is_refused).then_some((page, all.len() as u64 + self.total_error))
        }
    }

    /// Runs a pass, with `meanwhile` between the pages, and returns the numbers that it saw.
    fn run(member: &mut Member, mut meanwhile: impl FnMut(&mut Member)) -> (Ending, BTreeSet<u32>) {
        let (mut pass, mut seen) = (Pass::new(None, 10), BTreeSet::new());
        let pid = |object: &(i64, u32)| object.1.to_string().parse().unwrap();
        for _ in 0..200 {
            let ending = match member.answer(pass.request()) {
                None if !pass.has_begun() && pass.try_fewer_parameters() => None,
                None => pass.on_refusal(),
                Some((objects, total)) => pass.on_page(Page {
                    total: Some(total),
                    entries: objects.len() as u64,
                    new_pids: objects.iter().filter(|object| seen.insert(object.1)).count() as u64,
                    first: objects.first().map(pid),
                    last: objects.last().map(pid),
                    newest: objects.iter().map(|object| Timestamp::from_micros(object.0)).max(),
                    oldest: objects.iter().map(|object| Timestamp::from_micros(object.0)).min(),
                    is_unsorted: !objects.is_sorted_by_key(|object| object.0),
                }),
            };
            if let Some(ending) = ending {
                return (ending, seen);
            }
            meanwhile(member);
        }
        panic!("the pass over {member:?} does not end");
    }

    #[test]
    fn a_pass_that_reaches_the_end_of_a_quiet_member_has_seen_everything() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..5000 {
            let mut member = Member::random(&mut random);
            let (ending, seen) = run(&mut member, |_| ());
            if ending == Ending::Stalled {
                assert!(member.ignores_start || member.refuses_start, "{member:?}");
            } else {
                assert_eq!(seen.len(), member.objects.len(), "{ending:?} on {member:?}");
            }
        }
    }

    #[test]
    fn a_consistent_pass_has_seen_every_object_that_nobody_touched() {
        let (mut random, mut doubted) = (fastrand::Rng::with_seed(4), 0);
        for _ in 0..5000 {
            let mut member = Member { total_error: 0, ..Member::random(&mut random) };
            let untouched_before = member.objects.clone();
            let mut changes = 0;
            let (ending, seen) = run(&mut member, |member| {
                if changes < 2 && random.bool() && !member.objects.is_empty() {
                    changes += 1;
                    let (_, number) =
                        member.objects.swap_remove(random.usize(..member.objects.len()));
                    // An edit, a deletion, or a deletion and a new object.
                    let successor =
                        *random.choice(&[Some(number), None, Some(100 + changes)]).unwrap();
                    member
                        .objects
                        .extend(successor.map(|number| (2000 + i64::from(changes), number)));
                }
            });
            let mut untouched =
                member.objects.iter().filter(|object| untouched_before.contains(object));
            if !untouched.all(|(_, number)| seen.contains(number)) {
                assert_ne!(ending, Ending::Consistent, "{member:?}");
                doubted += 1;
            }
        }
        assert!(doubted > 100, "only {doubted} passes hid anything");
    }

    #[test]
    fn a_stretch_of_private_objects_is_not_taken_for_the_end() {
        let is_public = |number: &u64| !(9..45).contains(number);
        let (mut pass, mut seen) = (Pass::new(None, 10), BTreeSet::new());
        let pid = |number: &u64| number.to_string().parse().unwrap();
        let mut ending = None;
        while ending.is_none() {
            let slice = (pass.request().start.unwrap()..70).take(10);
            let numbers: Vec<_> = slice.filter(is_public).collect();
            ending = pass.on_page(Page {
                total: Some(70),
                entries: numbers.len() as u64,
                new_pids: numbers.iter().filter(|&&number| seen.insert(number)).count() as u64,
                first: numbers.first().map(pid),
                last: numbers.last().map(pid),
                ..Page::default()
            });
        }
        assert_eq!(seen, (0..70).filter(is_public).collect());
    }

    #[test]
    fn paging_by_date_ends_though_one_object_is_always_the_newest() {
        let objects = (0..20).map(|number| (number.into(), number)).collect();
        let quirks = Member::random(&mut fastrand::Rng::with_seed(0));
        let mut member =
            Member { objects, newest_first: false, cap: 7, refuses_start: true, ..quirks };
        assert_eq!(run(&mut member, |member| member.objects[19].0 += 1).1.len(), 20);
    }
}
