//! Starts the process that removes a run's keys from Redis.

use farmem_launch::{Error, detached};
use farmem_settings::Settings;
use farmem_store::Options;
use farmem_store::redis::Sweeper;
use std::os::fd::BorrowedFd;

/// Does nothing unless a server is a Redis. Call it before starting any thread.
pub(crate) fn start(settings: &Settings) -> Result<(), Error> {
    let options = Options { servers: settings.servers.clone(), ..Options::default() };
    let sweeper = options.with_environment().and_then(|options| Sweeper::new(&options));
    let Some(sweeper) = sweeper.map_err(|error| Error::new(error.cause, error.fix))? else {
        return Ok(());
    };
    let work = |leader: BorrowedFd<'_>| {
        // A service manager signals all of a unit's processes, and this one must be the last to end.
        // SAFETY: no handler is installed.
        unsafe { libc::signal(libc::SIGTERM, libc::SIG_IGN) };
        sweeper
            .run(|it| detached::has_ended(leader, it.as_millis().try_into().unwrap_or(i32::MAX)));
    };
    // SAFETY: no thread has been started, and the sweeper has no descriptor yet.
    unsafe { detached::start(&[], work) }.map_err(|error| {
        let fix = "raise the limit on processes, or set FARMEM_REDIS_MARGIN_S=0";
        Error::new(format!("cannot start the process that sweeps Redis: {error}"), fix)
    })
}
