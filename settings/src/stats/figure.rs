//! The statistics that are not in a pager's status block: those of a whole job, above all.
//!
//! A figure's position is part of the file's layout, so add new ones at the end.

macro_rules! figures {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        /// A value in the statistics file, after the [`Counter`](super::Counter)s.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum Figure {
            $(#[doc = $meaning] $variant,)*
        }

        impl Figure {
            /// Every figure; `ALL[figure as usize] == figure`.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its key in the statistics file.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// What it is, in a sentence.
            pub const fn meaning(self) -> &'static str {
                match self {
                    $(Self::$variant => $meaning,)*
                }
            }
        }
    };
}

figures! {
    ProgramsManaged "programs_managed" "Programs that started with the runtime in them.",
    ProgramsOutOfReach "programs_out_of_reach" "Programs whose memory could not be managed.",
    PagersStarted "pagers_started" "Processes that started a pager.",
    JobLimitBytes "job_limit_bytes" "The job's limit, as last seen.",
    JobPeakBytes "job_peak_bytes" "The most memory that the job had, local and far together.",
    JobPeakLocalBytes "job_peak_local_bytes" "The most RAM that it used, the page cache aside.",
    JobPeakUnpageableBytes "job_peak_unpageable_bytes" "The most RAM that could not be paged.",
    JobPeakCompressedBytes "job_peak_compressed_bytes" "The most memory in compressed RAM.",
    JobPeakServerBytes "job_peak_server_bytes" "The most memory on servers.",
    JobPeakDiskBytes "job_peak_disk_bytes" "The most memory on the disk.",
    JobElapsedMs "job_elapsed_ms" "How long the job has run.",
    JobStalledMs "job_stalled_ms" "How long its processes waited for memory, on average.",
    JobHalfStallsLimitBytes "job_half_stalls_limit_bytes" "The limit that would halve the stalls.",
    JobNoStallsLimitBytes "job_no_stalls_limit_bytes" "The limit that would end the stalls.",
    StalledNs "stalled_ns" "How long threads waited for their pagers, summed over threads.",
    LockedNs "locked_ns" "How long the pagers held the locks that handlers share, by sampling.",
    SharedSpilledBytes "shared_spilled_bytes" "Shared memory that was backed by a file on the disk.",
    RunaheadRuns "runahead_runs" "Times that a waiting thread's code was interpreted ahead.",
    RunaheadPages "runahead_pages" "Pages that those runs fetched.",
    RunaheadSteps "runahead_steps" "Instructions that they interpreted.",
    RunaheadNs "runahead_ns" "How long they took.",
    ServerCopiedBytes "server_copied_bytes" "Slabs that were copied between servers, to drain or rebuild.",
    PeakShortOfReplicasBytes "peak_short_of_replicas_bytes" "The most slabs of one process that had too few copies.",
}
