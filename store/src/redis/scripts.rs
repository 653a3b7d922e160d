//! What runs inside Redis.
//!
//! A slab is a string, and a session is a hash from the keys of its slabs to `own` or `shared`.
//! Its other fields start with `#`. `KEYS[1]` is the session, and `ARGV[1]` a lease in milliseconds.
//! A script returns -1 if the session or slab is missing.
//!
//! A key's time to live is what is left of its lease, plus a margin while the run has a
//! [sweeper](super::sweeper). The index, a hash, has the margin and the lease of each such key.
//!
//! Redis lets a script that has begun to write go on when memory is short. Those that must succeed
//! then start with `extend` or `keep`. No script asks for the time, which an ACL may forbid.

#![forbid(unsafe_code)]

macro_rules! script {
    ($($part:expr),*) => {
        concat!(
            "local lease = tonumber(ARGV[1]) \
             local function extend(key, ms) \
               return redis.call('pexpire', key, math.max(redis.call('pttl', key), ms)) == 1 end ",
            $($part),*
        ).as_bytes()
    };
}

/// `keep` extends a lease, but never shortens that of another holder. It takes the margin off if the
/// sweeper has not been heard from for a lease, which after a step of the clock lasts for moments.
macro_rules! keep {
    () => {
        "local run = KEYS[1]:match('^[^.]*') \
         local index, sweeper = run:match('^.*}') .. ':index', run .. '.sweeper' \
         local offer = tonumber(redis.call('hget', sweeper, 'margin') or 0) \
         local margin = redis.call('pttl', sweeper) > offer and offer or 0 \
         local function keep(key, ms) \
           local old, new = redis.call('hget', index, key), margin .. ' ' .. lease \
           local left = redis.call('pttl', key) - (old and old:match('%d+') or 0) \
           if redis.call('pexpire', key, math.max(left, ms or lease) + margin) == 0 then return false end \
           if margin > 0 and old ~= new then redis.call('hset', index, key, new) extend(index, 2 * margin + lease) \
           elseif margin == 0 and old then redis.call('hdel', index, key) end \
           return true end \
         local function keep_all(ms) \
           for _, key in ipairs(redis.call('hkeys', KEYS[1])) do if key:byte() ~= 35 then keep(key, ms) end end \
           return keep(KEYS[1], ms) end "
    };
}

/// `room`: a slab takes 5 MiB by the allocator's count, and Redis needs some memory for itself.
macro_rules! info {
    () => {
        "local function info(section) local text = redis.pcall('info', section) \
           return type(text) == 'string' and text or '' end \
         local function field(text, name) return text:match('\\n' .. name .. ':([^\\r]+)') or '0' end \
         local function room() local memory = info('memory') \
           local limit = tonumber(field(memory, 'maxmemory')) \
           if limit == 0 then limit = tonumber(field(memory, 'total_system_memory')) end \
           if limit == 0 then return 1024 end \
           return math.max(0, math.floor((limit - field(memory, 'used_memory') - 2^23) / (5 * 2^20))) end "
    };
}

/// Tries a write that changes nothing. A replica answers with its primary, in the form of a cluster's
/// redirect. A node that cannot save leaves why in `refusal`. `report` is a [`super::health::Report`].
macro_rules! report {
    () => {
        "local replication, tried = info('replication'), redis.pcall('hdel', KEYS[1], '#') \
         if field(replication, 'role') == 'slave' then return {err = 'REPLICA of ' .. \
           field(replication, 'master_host') .. ':' .. field(replication, 'master_port')} end \
         local refusal = type(tried) == 'table' and tried.err \
         if refusal and not refusal:find('MISCONF') then return tried end \
         local function report(id) \
           local _, replicas = replication:gsub('state=online,offset=%d+,lag=[01]%D', '') \
           local lasts = -1 \
           for _, key in ipairs(KEYS) do lasts = math.max(lasts, redis.call('pttl', key)) end \
           return {room(), replicas, lasts, refusal or '', id} end "
    };
}

/// `ARGV`: whether to make a session that is missing (`never`, `empty` or `copy`), the lane and the
/// link. A fork copies the first of the further `KEYS` that exists. Returns a report, with the node's id.
pub(super) const ATTACH: &[u8] = script!(
    keep!(),
    info!(),
    report!(),
    "local id = field(info('server'), 'run_id') \
     if refusal then return report(id) end \
     if not keep(KEYS[1]) then \
       local parent \
       for at = 2, #KEYS do parent = parent or keep(KEYS[at]) and KEYS[at] end \
       if ARGV[2] == 'never' or ARGV[2] == 'copy' and not parent then return -1 end \
       for _, key in ipairs(parent and redis.call('hkeys', parent) or {}) do \
         if key:byte() ~= 35 then \
           redis.call('hset', KEYS[1], key, 'shared') redis.call('hset', parent, key, 'shared') \
         end \
       end \
     end \
     local earlier = tonumber(redis.call('hget', KEYS[1], ARGV[3]) or 0) \
     redis.call('hset', KEYS[1], ARGV[3], math.max(earlier, tonumber(ARGV[4]))) keep(KEYS[1]) \
     return report(id)"
);

/// Returns a report.
pub(super) const PING: &[u8] =
    script!(info!(), report!(), "return redis.call('exists', KEYS[1]) == 1 and report() or -1");

/// The same, after extending every lease of the session.
pub(super) const RENEWING_PING: &[u8] =
    script!(keep!(), info!(), report!(), "return (refusal or keep_all()) and report() or -1");

/// Returns how many slabs fitted before this one, which is zero if it was not made.
pub(super) const ALLOCATE: &[u8] = script!(
    keep!(),
    info!(),
    "if redis.call('exists', KEYS[1]) == 0 then return -1 end \
     local free = room() \
     if redis.call('hexists', KEYS[1], KEYS[2]) == 1 then keep(KEYS[2]) return free + 1 end \
     if free > 0 then \
       redis.call('setrange', KEYS[2], 4194303, '0') keep(KEYS[2]) \
       redis.call('hset', KEYS[1], KEYS[2], 'own') \
     end \
     return free"
);

/// `ARGV`: the lane, the link, the offset and the pages. A lane's earlier links write nothing.
pub(super) const WRITE: &[u8] = script!(
    "if not extend(KEYS[2], lease) or redis.call('hget', KEYS[1], ARGV[2]) ~= ARGV[3] then return -1 end \
     return redis.call('setrange', KEYS[2], ARGV[4], ARGV[5])"
);

/// A slab that a fork may hold is left to expire, which it does once nobody renews it.
pub(super) const RELEASE: &[u8] = b"\
    if redis.call('hget', KEYS[1], KEYS[2]) == 'own' then redis.call('unlink', KEYS[2]) end \
    return redis.call('hdel', KEYS[1], KEYS[2])";

pub(super) const GOODBYE: &[u8] = b"\
    local fields = redis.call('hgetall', KEYS[1]) \
    for at = 1, #fields, 2 do if fields[at + 1] == 'own' then redis.call('unlink', fields[at]) end end \
    return redis.call('unlink', KEYS[1], KEYS[1] .. ':wait')";

/// A keeper's renewal. `ARGV`: the longer lease to give, the milliseconds until the next renewal may
/// take effect, and `first` or `later`. The expiry of a key measures that time.
///
/// A later one is the last word of a stopped process for a long time, so it keeps the margin even if
/// the sweeper seems to have gone.
pub(super) const RENEW: &[u8] = script!(
    keep!(),
    "local wait = KEYS[1] .. ':wait' \
     if ARGV[4] == 'later' then margin = offer \
       if redis.call('exists', wait) == 1 then return 0 end end \
     if not keep_all(tonumber(ARGV[2])) then return 0 end \
     redis.call('hset', wait, '#', '') return redis.call('pexpire', wait, ARGV[3])"
);

/// A sweeper's round. `KEYS[1]` is its own key. `ARGV`: its margin, and then the keys to remove unless
/// they have been renewed. Returns some keys of any run that are overdue for renewal, each with the
/// milliseconds that it is to be given.
pub(super) const SWEEP: &[u8] = script!(
    keep!(),
    "extend(sweeper, 1) redis.call('hset', sweeper, 'margin', ARGV[2]) \
     redis.call('pexpire', sweeper, ARGV[2] + lease) extend(index, 2 * ARGV[2] + lease) \
     local condemned, overdue, entries = {}, {}, redis.call('hgetall', index) \
     for at = 3, #ARGV do condemned[ARGV[at]] = true end \
     for at = 1, #entries, 2 do \
       local key, its_margin, its_lease = entries[at], entries[at + 1]:match('(%d+) (%d+)') \
       local left, grace = redis.call('pttl', key), math.floor(its_lease * 0.6) \
       if left == -2 or condemned[key] and left < its_margin + grace then \
         redis.call('unlink', key) redis.call('hdel', index, key) \
       elseif left < its_margin + grace and #overdue < 16384 then overdue[#overdue + 1] = {key, grace} end \
     end \
     return overdue"
);

/// A sweeper's last act: it takes the margin off the keys of its run, which then expire unaided.
pub(super) const RETIRE: &[u8] = script!(
    keep!(),
    "margin = 0 redis.call('unlink', sweeper) \
     for _, key in ipairs(redis.call('hkeys', index)) do \
       if key:match('^[^.]*') == run and not keep(key) then redis.call('hdel', index, key) end \
     end \
     return 1"
);
