//! What is read and opened when the library loads, because the program may later lose the right to.
//!
//! This runs in every process of a run, most of which never page, so it starts nothing.

use super::placement::Placement;
use super::{membership, tiers};
use crate::glibc::{libraries, loader, thread_count};
use farmem_fltrace_record::TraceFile;
use farmem_settings::stats::StatsFile;
use farmem_settings::{JobSettings, Settings, Spill, var};
use farmem_store::descriptors::Sheltered;
use farmem_store::{Connection, Options, Prepared};
use farmem_sys::report;
use farmem_sys::seccomp::{self, Uses};
use farmem_sys::spare;
use std::os::fd::AsFd;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

pub struct Setup {
    pub settings: Settings,
    pub job_settings: JobSettings,
    pub placement: Placement,
    pub statistics_file: Option<StatsFile>,
    /// glibc's count of the threads that keep the process alive.
    pub libc_thread_count: Option<&'static AtomicU32>,
    /// Where glibc keeps each thread's restartable sequence.
    pub rseq: Option<farmem_inspect::rseq::Layout>,
    /// The program's own `calloc`, if it has one.
    pub foreign_calloc: Option<usize>,
    /// `/dev/userfaultfd`, for after `setuid` or `chroot`.
    pub device: Option<Sheltered>,
    /// The trace, under `fltrace record`.
    pub trace: Option<&'static TraceFile>,
    has_tiers: bool,
    /// Which system calls its pager would need.
    pub uses: Uses,
    /// An error here matters only to a process that comes to page.
    store: farmem_store::Result<Prepared>,
}

/// The device is kept open only if that leaves the program so many descriptors.
const LEFT_FREE: usize = 3;

static SETUP: OnceLock<Option<Setup>> = OnceLock::new();

/// Reads the `FARMEM_*` variables, once, and gives the setup if there is a budget. The caller is shielded.
pub fn read() -> Option<&'static Setup> {
    SETUP.get_or_init(Setup::read).as_ref()
}

/// The setup, if it has been read and has a budget.
pub fn current() -> Option<&'static Setup> {
    SETUP.get()?.as_ref()
}

pub fn is_read() -> bool {
    SETUP.get().is_some()
}

/// Whether the program is known to have no thread but the caller.
pub fn has_one_thread() -> bool {
    current().and_then(|setup| setup.libc_thread_count).is_some_and(|count| count.load(SeqCst) == 1)
}

impl Setup {
    fn read() -> Option<Self> {
        if seccomp::stays_local() {
            return None;
        }
        let settings = Settings::from_env().unwrap_or_else(|error| report::fatal(error))?;
        crate::tape::configure(&settings);
        // It may send without copying.
        if libraries::has_liburing() {
            crate::address_space::stop_reusing_frames();
        }
        let (servers, key_file) = (settings.servers.clone(), settings.key_file.clone());
        let options =
            Options { servers, replicas: settings.replicas, key_file, ..Options::default() };
        let options = options.with_environment().inspect(membership::attach);
        let job_settings = JobSettings::from_env().unwrap_or_else(|error| report::fatal(error));
        let tiers = tiers::choose(&settings, &job_settings);
        let has_tiers = tiers.is_some();
        let with_tiers = |store| tiers.into_iter().fold(store, Prepared::with_tiers);
        // A program that starts with its table nearly full needs what is left.
        let device = farmem_uffd::open_device().and_then(Sheltered::new).ok();
        let device = device.filter(|_| spare::are_free(LEFT_FREE));
        let is_file = |url: &String| farmem_store::directory_of(url).is_some();
        let uses = Uses {
            network: !settings.servers.iter().all(is_file),
            files: settings.servers.iter().any(is_file) || job_settings.spill != Spill::Off,
            userfaultfd_call: device.is_none() && farmem_uffd::open_device().is_err(),
        };
        let mut setup = Self {
            placement: Placement::current(),
            job_settings,
            has_tiers,
            statistics_file: None,
            libc_thread_count: thread_count::find(),
            rseq: farmem_inspect::rseq::Layout::find(),
            foreign_calloc: loader::foreign_calloc(),
            device,
            uses,
            trace: crate::recording::begin(),
            store: options.and_then(|options| options.prepare()).map(with_tiers),
            settings,
        };
        if std::env::var_os(var::SESSION).is_none() {
            setup.begin_session();
        } else if let Some(path) = &setup.settings.stats {
            // A descendant that has changed user or root goes uncounted.
            setup.statistics_file = StatsFile::open(path).ok();
        }
        farmem_store::operate::restrict_name_lookups();
        Some(setup)
    }

    /// Does the launcher's checks, in the first process of a run that has none.
    fn begin_session(&mut self) {
        drop(self.open_uffd());
        self.store
            .clone()
            .and_then(|store| store.check())
            .unwrap_or_else(|error| report::fatal(error));
        if let Some(path) = &self.settings.stats {
            self.statistics_file =
                Some(StatsFile::create(path).unwrap_or_else(|error| report::fatal(error)));
        }
        let paths = [(var::STATS, &self.settings.stats), (var::KEY_FILE, &self.settings.key_file)];
        // SAFETY: this runs before `main`, when no other thread reads the environment.
        unsafe {
            for (name, path) in paths {
                if let Some(Ok(path)) = path.as_ref().map(std::path::absolute) {
                    std::env::set_var(name, path);
                }
            }
            std::env::set_var(var::SESSION, std::process::id().to_string());
        }
    }

    pub fn open_uffd(&self) -> Sheltered {
        let uffd = farmem_uffd::open(self.device.as_ref().map(AsFd::as_fd))
            .unwrap_or_else(|error| report::fatal(error));
        Sheltered::new(uffd)
            .unwrap_or_else(|error| report::kernel_refused("keep the userfaultfd", error))
    }

    /// Whether far memory is the embedded store, which is never waited for.
    pub fn is_embedded(&self) -> bool {
        self.settings.servers.is_empty() && !self.has_tiers
    }

    pub fn connect(&self) -> farmem_store::Result<Connection> {
        self.store.as_ref().map_err(Clone::clone)?.connect()
    }
}
