//! Settings that cannot keep a job inside its limit, for `farmem run` and `farmem doctor`.

use farmem_job::Source;
use farmem_launch::Error;
use farmem_settings::{Compress, JobSettings, Settings, Spill, size};

/// About what a process needs beside its budget: code, stacks and the kernel's tables.
const BESIDE_BUDGET_BYTES: u64 = 8 << 20;

pub(crate) fn warnings(settings: &Settings, job: &JobSettings) -> Vec<Error> {
    let found = farmem_job::find_limit().filter(|(_, source)| *source == Source::Cgroup);
    let cgroup_bytes = found.map(|(bytes, _)| bytes);
    let mut warnings = Vec::new();
    if let (Some(local), Some(limit), None) = (job.local_bytes, cgroup_bytes, job.limit)
        && local.saturating_add(BESIDE_BUDGET_BYTES) > limit
    {
        let (local, limit) = (size::display(local), size::display(limit));
        warnings.push(Error::new(
            format!(
                "--local {local} cannot work in this cgroup, whose limit is {limit}: the kernel \
                 would kill the program before anything is paged"
            ),
            "leave --local out, and the whole job shares the cgroup's limit",
        ));
    }
    let is_embedded =
        settings.servers.is_empty() && job.spill == Spill::Off && job.compress == Compress::Off;
    if is_embedded && (cgroup_bytes.is_some() || job.limit.is_some()) {
        let limit = cgroup_bytes.map_or("the job's limit".into(), |bytes| {
            format!("the cgroup's limit of {}", size::display(bytes))
        });
        warnings.push(Error::new(
            format!(
                "pages go to the embedded store, which frees no RAM and counts against {limit}"
            ),
            match job.limit {
                Some(_) => "give --server, or leave --spill or --compress on",
                None => "leave --local out, or give --spill DIRECTORY or --server URL",
            },
        ));
    }
    warnings
}
