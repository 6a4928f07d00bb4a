//! The site cache.

mod certificates;
mod downloads;
mod eviction;
mod federation;
mod folders;
mod openssl;
mod scripts;
mod setup;
