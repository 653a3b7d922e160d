//! Giving a job its list of servers, and a process that looks up their names.

use crate::{detached, warn};
use farmem_settings::{Error, Settings, var};
use farmem_store::Options;
use farmem_store::membership::Membership;
use std::io;

pub(crate) fn options(settings: &Settings) -> Result<Options, Error> {
    let options = Options {
        servers: settings.servers.clone(),
        replicas: settings.replicas,
        key_file: settings.key_file.clone(),
        ..Default::default()
    };
    options.with_environment().map_err(|error| Error::new(error.cause, error.fix))
}

/// The list of the run that we are in, if that started with the same servers.
pub(crate) fn of_outer_run(options: &Options) -> Option<Membership> {
    Membership::inherit(&std::env::var(var::POOL).ok()?, options)
}

/// Makes a new list. This process has one thread.
pub(crate) fn begin(options: &Options) -> Option<Membership> {
    let begin = || {
        let created = Membership::create(options)?;
        let mut inherited = Some(created.for_job()?);
        if let Some(resolver) = created.into_resolver() {
            let kept = resolver.descriptors();
            // SAFETY: no thread has been started, and the resolver uses only what is kept.
            unsafe {
                detached::start(&kept, |_| {
                    // With it, the job would never seem to have ended.
                    inherited = None;
                    resolver.run();
                })
            }?;
        }
        io::Result::Ok(inherited)
    };
    begin().unwrap_or_else(|error| {
        let cause = format!("the job's servers and their addresses will stay as they are: {error}");
        warn(&Error::new(
            cause,
            "allow memfd_create, files of 1 MiB (ulimit -f) and a process more",
        ));
        None
    })
}
