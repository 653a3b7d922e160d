//! What runs inside Redis.
//!
//! A slab is a string, and a session is a hash from the keys of its slabs to `own` or `shared`.
//! Its other fields start with `#`. `KEYS[1]` is the session, and `ARGV[1]` a lease in milliseconds.
//! A script returns -1 if the session or slab is missing.
//!
//! Redis lets a script that has begun to write go on when memory is short. Those that must succeed
//! then start with `keep`.

#![forbid(unsafe_code)]

macro_rules! script {
    ($($part:expr),*) => {
        concat!(
            // Extends a lease, but never shortens that of another holder.
            "local function keep(key) return redis.call('pexpire', key, \
             math.max(redis.call('pttl', key), tonumber(ARGV[1]))) == 1 end ",
            $($part),*
        ).as_bytes()
    };
}

macro_rules! info {
    () => {
        "local function info(section, name) local text = redis.pcall('info', section) \
         return type(text) == 'string' and text:match('\\n' .. name .. ':(%w+)') or '0' end "
    };
}

/// A slab takes 5 MiB by the allocator's count, and Redis needs some memory for itself.
macro_rules! room {
    () => {
        "local function room() local limit = tonumber(info('memory', 'maxmemory')) \
         if limit == 0 then limit = tonumber(info('memory', 'total_system_memory')) end \
         if limit == 0 then return 1024 end \
         return math.max(0, math.floor((limit - info('memory', 'used_memory') - 2^23) / (5 * 2^20))) end "
    };
}

macro_rules! keep_slabs {
    () => {
        "for _, key in ipairs(redis.call('hkeys', KEYS[1])) do if key:byte() ~= 35 then keep(key) end end "
    };
}

/// `ARGV`: the entry, the lane and the link. `KEYS[2]` is a fork's parent. Returns the server's id.
pub(super) const ATTACH: &[u8] = script!(
    info!(),
    "if not keep(KEYS[1]) then \
       if ARGV[2] == 'resume' or ARGV[2] == 'fork' and not keep(KEYS[2]) then return -1 end \
       for _, key in ipairs(ARGV[2] == 'fork' and redis.call('hkeys', KEYS[2]) or {}) do \
         if key:byte() ~= 35 then \
           redis.call('hset', KEYS[1], key, 'shared') redis.call('hset', KEYS[2], key, 'shared') \
         end \
       end \
     end \
     local earlier = tonumber(redis.call('hget', KEYS[1], ARGV[3]) or 0) \
     redis.call('hset', KEYS[1], ARGV[3], math.max(earlier, tonumber(ARGV[4]))) keep(KEYS[1]) \
     return info('server', 'run_id')"
);

/// Returns how many more slabs fit.
pub(super) const PING: &[u8] =
    script!(info!(), room!(), "return redis.call('exists', KEYS[1]) == 1 and room() or -1");

/// The same, after extending every lease of the session.
pub(super) const RENEWING_PING: &[u8] =
    script!(info!(), room!(), keep_slabs!(), "return keep(KEYS[1]) and room() or -1");

/// Returns how many slabs fitted before this one, which is zero if it was not made.
pub(super) const ALLOCATE: &[u8] = script!(
    info!(),
    room!(),
    "if redis.call('exists', KEYS[1]) == 0 then return -1 end \
     local free = room() \
     if redis.call('hexists', KEYS[1], KEYS[2]) == 1 then return free + 1 end \
     if free > 0 then \
       redis.call('setrange', KEYS[2], 4194303, '0') keep(KEYS[2]) \
       redis.call('hset', KEYS[1], KEYS[2], 'own') \
     end \
     return free"
);

/// `ARGV`: the lane, the link, the offset and the pages. A lane's earlier links write nothing.
pub(super) const WRITE: &[u8] = script!(
    "if not keep(KEYS[2]) or redis.call('hget', KEYS[1], ARGV[2]) ~= ARGV[3] then return -1 end \
     return redis.call('setrange', KEYS[2], ARGV[4], ARGV[5])"
);

/// A slab that a fork may hold is left to expire, which it does once nobody renews it.
pub(super) const RELEASE: &[u8] = b"\
    if redis.call('hget', KEYS[1], KEYS[2]) == 'own' then redis.call('unlink', KEYS[2]) end \
    return redis.call('hdel', KEYS[1], KEYS[2])";

pub(super) const GOODBYE: &[u8] = b"\
    local fields = redis.call('hgetall', KEYS[1]) \
    for at = 1, #fields, 2 do if fields[at + 1] == 'own' then redis.call('unlink', fields[at]) end end \
    return redis.call('unlink', KEYS[1])";

/// `ARGV[2]`: the milliseconds that must have passed since a renewal for which that was zero.
pub(super) const RENEW: &[u8] = script!(
    "local time = redis.call('time') local now = time[1] * 1000 + math.floor(time[2] / 1000) \
     local since = tonumber(redis.call('hget', KEYS[1], '#renewed') or now) \
     if ARGV[2] ~= '0' and now - since < tonumber(ARGV[2]) or not keep(KEYS[1]) then return 0 end \
     if ARGV[2] == '0' then redis.call('hset', KEYS[1], '#renewed', now) end ",
    keep_slabs!(),
    "return 1"
);
