-- The scripts of leasecache. docs/protocol.md describes every field.
--
-- "--- script NAME" starts a script, "--- part NAME" a shared piece, and
-- "--- use NAME" pastes a piece in. Comment lines are not sent to Redis.
--
-- Every script touches KEYS[1] alone, leaves it with an expiry, and is safe to
-- run twice. Durations and times are in milliseconds, except lockUntil. In the
-- scripts for entries, ARGV[1] is the caller's clock.

--- part time
local now = redis.pcall('TIME')
now = now and now[1] and now[1] * 1000 + math.floor(now[2] / 1000)

--- part entry
-- Reads the entry into e, brings it up to date with the clock, and defines the
-- transitions. Nothing is written before save().
--- use time
local NAMES = {
  'lockUntil', 'owner', 'lockOwner', 'meta', 'tagTTL', 'taggedAt', 'staleUntil', 'tags',
  'aheadUntil', 'writers', 'void', 'waiters', 'handoffBy', 'handoffKind', 'failures', 'retryAt',
  'version', 'versionUntil', 'setBy', 'audit', 'clock', 'lockedAt',
}
local stored = redis.call('HMGET', KEYS[1], unpack(NAMES))
local e = {}
for i = 1, #NAMES do e[NAMES[i]] = stored[i] or nil end
local has = redis.call('HEXISTS', KEYS[1], 'value') == 1
local pttl = redis.call('PTTL', KEYS[1])
if pttl ~= -2 and not has and not e.lockUntil then
  return redis.error_reply('WRONGTYPE the hash is not a cache entry')
end

-- Without TIME, the first caller's clock is carried forward by the key's own
-- countdown, so callers whose clocks disagree still agree on durations.
local timeless = not now
now = now or (e.clock and pttl >= 0 and e.clock - pttl) or tonumber(ARGV[1])

local ttl, wake, doomed = pttl, false, {}

local function int(n) return string.format('%d', n) end
local function seconds(ms) return string.format('%d.%03d', math.floor(ms / 1000), ms % 1000) end
local function metaNumber(name) return tonumber(string.match(e.meta or '', name .. '=(%d+)') or '') end
local function isAbsent(value, meta) return value == '' and string.find(meta or '', 'absent=1', 1, true) ~= nil end
local function digest(value, meta) return isAbsent(value, meta) and 'absent' or redis.sha1hex(value) end
local function storedDigest() return digest(redis.call('HGET', KEYS[1], 'value'), e.meta) end
local function fresh() return has and not e.lockUntil end

local function leaseUntil()
  if e.lockUntil then return math.floor((tonumber(e.lockUntil) or 0) * 1000 + 0.5) end
  return e.lockOwner and tonumber(e.aheadUntil or 0) or 0
end

local function holds(owner)
  return e.owner == owner and string.sub(e.lockOwner or '', 1, #owner) == owner
end

-- A lease on a fresh entry leaves lockUntil alone, so that hits go on.
local function extendLease(ms)
  if fresh() then e.aheadUntil = int(now + ms) else e.lockUntil = seconds(now + ms) end
  ttl = math.max(ttl, ms + 1000)
end

local function endLease()
  e.owner, e.lockOwner, e.void, e.aheadUntil = nil, nil, nil, nil
  if e.lockUntil then e.lockUntil = '0' end
  wake = true
end

local function unfresh()
  e.lockUntil = e.lockUntil or (e.aheadUntil and seconds(tonumber(e.aheadUntil))) or '0'
  e.aheadUntil, e.audit = nil, nil
end

local function dropValue()
  unfresh()
  if has then doomed[#doomed + 1] = 'value' end
  has, e.meta, e.taggedAt, e.staleUntil = false, nil, nil, nil
end

local function tag(delay)
  if has and not e.taggedAt then
    e.taggedAt = int(now)
    e.staleUntil = int(now + (pttl >= 0 and math.min(pttl, delay) or delay))
  end
  unfresh()
  endLease()
  e.tags = int((e.tags or 0) + 1)
  if has and e.staleUntil - now <= 0 then dropValue() end
  ttl = has and e.staleUntil - now or math.max(delay, 1000)
end

-- Versions are compared as decimal text: a Lua number holds only 53 bits.
local function older(a, b)
  local negative = string.byte(a) == 45
  if negative ~= (string.byte(b) == 45) then return negative end
  if a == b then return false end
  if #a ~= #b then return (#a < #b) ~= negative end
  return (a < b) ~= negative
end

local function remember(version, memory)
  if fresh() and pttl >= 0 and not metaNumber('expires') then -- the key is about to outlive its value
    e.meta = (e.meta and e.meta .. '&' or '') .. 'expires=' .. int(now + pttl)
  end
  if not e.version or older(e.version, version) then e.version, e.setBy = version, nil end
  e.versionUntil = int(math.max(tonumber(e.versionUntil or 0), now + memory))
end

-- store reports false when Redis has no memory for the value.
local function store(value, meta, life, refreshIn, grace)
  if type(redis.pcall('HSET', KEYS[1], 'value', value)) ~= 'number' then return false end
  ttl = math.max(life + grace, (e.versionUntil or 0) - now)
  if ttl > life or refreshIn > 0 then meta = meta .. (meta == '' and '' or '&') .. 'expires=' .. int(now + life) end
  if refreshIn > 0 then meta = meta .. '&refresh=' .. int(now + refreshIn) end
  doomed = { 'handoff' }
  wake = e.waiters and 'now'
  e = { meta = meta ~= '' and meta or nil, version = e.version, versionUntil = e.versionUntil, setBy = e.setBy }
  has = true
  return true
end

local writers, lockedUntil = {}, 0
for owner, expiry in string.gmatch(e.writers or '', '([^=&]+)=(%d+)') do
  if tonumber(expiry) > now then
    writers[owner] = expiry
    lockedUntil = math.max(lockedUntil, tonumber(expiry))
  end
end

-- At maxmemory Redis refuses a script's first write if it could grow the data,
-- and lets the script finish once it has written. So a script that must land
-- starts with HDEL, and any other with HSET.
local function save(mustLand)
  local list, last = {}, 0
  for owner, expiry in pairs(writers) do
    list[#list + 1] = owner .. '=' .. expiry
    last = math.max(last, tonumber(expiry))
  end
  e.writers = last > 0 and table.concat(list, '&') or nil
  e.lockedAt = last > 0 and (lockedUntil > 0 and e.lockedAt or int(now)) or nil
  if last > 0 then e.lockUntil, wake = seconds(last), false end -- waiters could do nothing yet
  if not has then e.lockUntil = e.lockUntil or '0' end
  ttl = math.max(ttl, last - now, (e.versionUntil or 0) - now)
  if ttl <= 0 then ttl = pttl == -1 and 60000 or 1 end
  e.clock = timeless and (e.lockUntil or e.aheadUntil) and int(now + ttl) or nil

  local set = {}
  for i = 1, #NAMES do
    local name = NAMES[i]
    if e[name] and e[name] ~= stored[i] then
      set[#set + 1] = name
      set[#set + 1] = e[name]
    elseif stored[i] and not e[name] then
      doomed[#doomed + 1] = name
    end
  end
  if mustLand then redis.call('HDEL', KEYS[1], '') end
  if #set > 0 then redis.call('HSET', KEYS[1], unpack(set)) end
  if ttl ~= pttl then
    -- The countdown has run on while this script did; as a clock it must not lose that.
    if timeless and pttl > 0 then ttl = math.max(1, ttl - (pttl - redis.call('PTTL', KEYS[1]))) end
    redis.call('PEXPIRE', KEYS[1], int(ttl))
  end
  if #doomed > 0 then redis.call('HDEL', KEYS[1], unpack(doomed)) end
  if wake == 'now' or (wake and e.waiters) then redis.pcall('PUBLISH', '__leasecache:wake', KEYS[1]) end
end

if e.versionUntil and tonumber(e.versionUntil) <= now then e.versionUntil = nil end
if fresh() then -- a fill by rockscache leaves our fields behind
  e.tagTTL, e.taggedAt, e.staleUntil = nil, nil, nil
  if not e.lockOwner then e.owner, e.void = nil, nil end
end
local expires = has and metaNumber('expires')
local expired = expires and expires <= now
if has and e.lockUntil and not e.taggedAt and (e.tagTTL or not expired) then
  -- The quick tag, like rockscache's, leaves its time in the key's expiry.
  local left = pttl >= 0 and pttl or 60000
  e.taggedAt = int(now - math.max(0, (e.tagTTL or left) - left))
  e.staleUntil = int(now + left)
end
e.tagTTL = nil
if expired then unfresh() end
if not (e.versionUntil or fresh() or (has and tonumber(e.staleUntil or 0) > now)) then
  e.version, e.setBy = nil, nil -- or leases would keep it for ever
end
if lockedUntil > 0 and (fresh() or e.lockOwner) then
  tag(0)
elseif lockedUntil == 0 and e.writers and e.lockUntil and not e.lockOwner then
  e.lockUntil = '0'
end

--- script acquire
-- Decides what a reader does about an entry that a plain read could not serve.
-- ARGV: 2 owner, 3 role, 4 lease, 5 delay, 6 grace, 7 epoch, then optionally
-- 8 digest, 9 meta and 10 tag time of a value the reader rejects, and
-- 11 the leases whose results it may take over.
-- Roles: "strong", "eventual", "refresh" (wants the lease or nothing) and
-- "spare" (wants an expired value or nothing).
local owner, role = ARGV[2], ARGV[3]
if redis.call('EXISTS', KEYS[1]) == 0 then
  if role == 'refresh' or role == 'spare' then return { 'none' } end
  --- use time
  if now then
    local expiry = now + ARGV[4]
    local lockUntil = string.format('%d.%03d', math.floor(expiry / 1000), expiry % 1000)
    local lease = owner .. ':' .. lockUntil
    redis.call('HSET', KEYS[1], 'lockUntil', lockUntil, 'owner', owner, 'lockOwner', lease)
    redis.call('PEXPIRE', KEYS[1], string.format('%d', ARGV[4] + 1000))
    return lease
  end
end
--- use entry
local delay, grace = tonumber(ARGV[5]), tonumber(ARGV[6])

if has and older(string.match(e.meta or '', 'epoch=(%d+)') or '0', ARGV[7]) then dropValue() end
if has and ARGV[8] and ARGV[8] ~= '' and (e.meta or '') == ARGV[9] and storedDigest() == ARGV[8] then
  if fresh() or not e.taggedAt then tag(delay) end
  local taggedAt = timeless and 0 or tonumber(ARGV[10]) -- a time by another clock is no use
  if has and taggedAt < tonumber(e.taggedAt) then e.taggedAt = int(taggedAt) end
  if taggedAt == 0 then dropValue() end
end

local usable = has and (not e.taggedAt or now < math.min(tonumber(e.staleUntil), e.taggedAt + delay))
local free = lockedUntil == 0 and leaseUntil() <= now
local due = free and now >= tonumber(e.retryAt or 0)
local function serve(state, n)
  return { state, redis.call('HGET', KEYS[1], 'value'), e.meta or '', n, due and 1 or 0 }
end

if role == 'spare' then
  if fresh() then return serve('fresh', 0) end
  if usable and expired and now < expires + grace then
    return serve('stale', now - math.min(expires, tonumber(e.taggedAt or expires)))
  end
  return { 'none' }
end
if holds(owner) and leaseUntil() > now then return e.lockOwner end -- the first reply was lost
if role == 'refresh' then
  if not due or (fresh() and now < (metaNumber('refresh') or math.huge)) then return { 'none' } end
elseif fresh() then
  return serve('fresh', 0)
elseif role == 'eventual' and usable and not expired then
  local reply = serve('stale', now - e.taggedAt)
  save()
  return reply
elseif e.handoffBy and string.find(ARGV[11] or '', ' ' .. e.handoffBy .. ' ', 1, true)
    and (role == 'eventual' or string.find(e.handoffKind, 'strong', 1, true)) then
  return { 'handoff', redis.call('HGET', KEYS[1], 'handoff'), e.handoffKind, 0, 0 }
elseif not free then
  if e.waiters ~= 'strong' then e.waiters = role end
  save()
  if lockedUntil > 0 then return { 'locked', '', '', lockedUntil - now, now - e.lockedAt } end
  return { 'held', e.lockOwner or e.owner or '', '', leaseUntil() - now, tonumber(e.tags or 0) }
end

-- The lease is named by more than its owner. If this call was delayed in the
-- network and its retry has already been granted and revoked, it must not
-- bring that lease back.
e.owner, e.void = owner, nil
e.lockOwner = owner .. ':' .. int(now) .. ':' .. (e.tags or 0)
extendLease(tonumber(ARGV[4]))
save()
return e.lockOwner

--- script renew
-- ARGV: 2 owner, 3 lease.
--- use entry
if not holds(ARGV[2]) then return 0 end
extendLease(tonumber(ARGV[3]))
save(true)
return 1

--- script fill
-- Ends a load. ARGV: 2 owner, 3 lease name ("" for a load without a lease),
-- 4 outcome, 5 value, 6 meta, 7 life, 8 delay, 9 role, then optionally
-- 10 version, 11 version memory, 12 time to refresh-ahead, 13 grace.
-- Outcomes: "store", "skip" (loaded, but not for storing) and "fail".
local owner, lease, outcome, value, meta = ARGV[2], ARGV[3], ARGV[4], ARGV[5], ARGV[6]
if outcome == 'store' and not ARGV[10] and redis.call('HLEN', KEYS[1]) == 3 then
  local held = redis.call('HMGET', KEYS[1], 'lockOwner', 'owner')
  if held[1] == lease and held[2] == owner and type(redis.pcall('HSET', KEYS[1], 'value', value)) == 'number' then
    if meta ~= '' then redis.call('HSET', KEYS[1], 'meta', meta) end
    redis.call('HDEL', KEYS[1], 'lockUntil', 'owner', 'lockOwner')
    redis.call('PEXPIRE', KEYS[1], ARGV[7])
    return 'stored'
  end
end
--- use entry
local role, version = ARGV[9], ARGV[10] or ''

local function finish(verdict)
  if pttl ~= -2 or e.version then save(true) end
  if not (has or e.lockOwner or e.writers or e.version or e.handoffBy or e.tags) then redis.call('DEL', KEYS[1]) end
  return verdict
end

if outcome == 'fail' or (version ~= '' and e.version and older(version, e.version)) then
  if holds(owner) then
    endLease()
    if role == 'refresh' then
      e.failures = int(math.min((e.failures or 0) + 1, 7))
      e.retryAt = int(now + math.min(50 * 2 ^ tonumber(e.failures), 5000))
    end
    finish()
  end
  return outcome == 'fail' and 'released' or 'old ' .. e.version
end

local mark = outcome == 'store' and digest(value, meta) or 'any'
if holds(owner) and e.lockOwner == lease then
  if not e.void or (e.void == mark and mark ~= 'any') then
    -- "No such row" with no version may come from a replica that has not seen the insert.
    local doubtful = mark == 'absent' and version == '' and e.versionUntil
    if version ~= '' and version ~= e.version then e.version, e.setBy = version, nil end
    if outcome == 'store' and not doubtful
        and store(value, meta, tonumber(ARGV[7]), tonumber(ARGV[12] or 0), tonumber(ARGV[13] or 0)) then
      save()
      return 'stored'
    end
    endLease()
    dropValue()
    if role == 'strong' and version ~= '' then remember(version, tonumber(ARGV[11])) end
    return finish('skipped')
  end
  endLease()
end

-- Redis does not take this value, but a strong reader is about to return it,
-- and it may be newer than what the entry has or is about to get. Nothing
-- different may be served as fresh from here on. A lease in flight is made
-- void, not revoked: its owner still holds the others off, so its own refusal
-- finds no further lease to spoil.
local same = fresh() and storedDigest() == mark
local strong = role == 'strong' or e.waiters == 'strong'
if outcome == 'store' and lease ~= '' and e.waiters and not same
    and type(redis.pcall('HSET', KEYS[1], 'handoff', value)) == 'number' then
  -- Under a storm of writes no fill is ever accepted. Those who were already
  -- waiting when this lease began may use its result all the same.
  e.handoffBy = lease
  e.handoffKind = (mark == 'absent' and 'absent=1' or '') .. (strong and '&strong=1' or '')
  wake = true
end
if strong then
  if fresh() and not same then
    tag(tonumber(ARGV[8]))
  elseif e.lockOwner then
    e.void = (not e.void or e.void == mark) and mark or 'any'
  end
  if version ~= '' then remember(version, tonumber(ARGV[11])) end
end
return finish(same and 'same' or strong and 'fenced' or 'refused')

--- script tag
-- ARGV: 2 delay, then optionally 3 version ("" for none) and 4 version memory.
-- With ARGV[3] the script always writes, which gives WAIT something to wait for.
if not ARGV[3] then
  local try, delay = redis.pcall, ARGV[2]
  local names = redis.call('HKEYS', KEYS[1])
  local first, second = names[1], names[2]
  if not first then return 1 end
  local plain = first == 'value' and (not second or second == 'meta') or (first == 'meta' and second == 'value')
  if plain and not names[3] and try('HSET', KEYS[1], 'lockUntil', '0', 'tagTTL', delay) == 2 then
    if try('PEXPIRE', KEYS[1], delay, 'LT') == 1 then return 1 end
    -- The key expires sooner than that, or Redis is older than 7 and has no LT.
    local left = redis.call('PTTL', KEYS[1])
    if left < 0 or left > tonumber(delay) then
      redis.call('PEXPIRE', KEYS[1], delay)
    else
      redis.call('HSET', KEYS[1], 'tagTTL', left)
    end
    return 1
  end
  local kept, marks = 0, 0
  for _, name in ipairs(names) do
    if name == 'value' or name == 'meta' then kept = kept + 1 end
    if name == 'lockUntil' or name == 'tagTTL' then marks = marks + 1 end
  end
  if marks == 2 and kept + 2 == #names then return 1 end -- untouched since such a tag
end
--- use entry
tag(tonumber(ARGV[2]))
if ARGV[3] and ARGV[3] ~= '' then remember(ARGV[3], tonumber(ARGV[4])) end
save(true)
return 1

--- script lock
-- Takes, renews or, with a hold of 0, releases a write lock, and tags the entry.
-- ARGV: 2 delay, 3 owner (escaped), 4 hold. Returns 1 if the owner held the lock.
--- use entry
local held = writers[ARGV[3]] and 1 or 0
writers[ARGV[3]] = ARGV[4] ~= '0' and int(now + ARGV[4]) or nil
tag(tonumber(ARGV[2]))
save(true)
return held

--- script set
-- ARGV: 2 delay, 3 version, 4 version memory, 5 token of this call, 6 value,
-- 7 meta, 8 life, 9 time to refresh-ahead, 10 grace. Returns 1 if it stored.
--- use entry
local done = e.setBy == ARGV[5]
local newer = not e.version or older(e.version, ARGV[3])
remember(ARGV[3], tonumber(ARGV[4]))
if newer then
  done = lockedUntil == 0 and store(ARGV[6], ARGV[7], tonumber(ARGV[8]), tonumber(ARGV[9]), tonumber(ARGV[10]))
  if done then e.setBy = ARGV[5] else tag(tonumber(ARGV[2])) end
end
save(true)
redis.call('PEXPIRE', KEYS[1], int(ttl)) -- a write for WAIT, even if nothing has changed
return done and 1 or 0

--- script audit
-- Returns the mark of a fresh entry, which any tag or fill removes.
-- ARGV: 2 digest of the value under audit, 3 the mark to set ("" to only look).
--- use entry
if not fresh() or storedDigest() ~= ARGV[2] then return '' end
if not e.audit and ARGV[3] ~= '' then
  e.audit = ARGV[3]
  save()
end
return e.audit or ''

--- script inspect
--- use entry
if pttl == -2 then return {} end
local locks = 0
for _ in pairs(writers) do locks = locks + 1 end
local size = has and redis.call('HSTRLEN', KEYS[1], 'value') or -1
local state = fresh() and 'fresh' or not has and 'empty' or e.taggedAt and 'tagged' or 'expired'
return {
  state, e.meta or '', e.version or '', size, pttl,
  has and e.staleUntil and math.max(0, e.staleUntil - now) or 0,
  lockedUntil == 0 and math.max(0, leaseUntil() - now) or 0,
  locks, math.max(0, lockedUntil - now),
}

--- script group
-- Returns the group's generation, creating the group if need be. A new group
-- has a new id, so losing the key can only invalidate.
-- ARGV: 1 id for a new group, 2 least lifetime, and to tag the group 3 delay.
--- use time
local g = redis.call('HMGET', KEYS[1], 'id', 'gen', 'staleAt')
if ARGV[3] then redis.call('HDEL', KEYS[1], '') end -- lands at maxmemory
if not g[1] then
  g[1], g[2] = ARGV[1] .. string.format('%d', now or 0), '0'
  redis.call('HSET', KEYS[1], 'id', g[1], 'gen', g[2])
end
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[2]) then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
if ARGV[3] then
  -- Generations from staleFrom on were all current until staleAt or later.
  if not now then
    redis.call('HDEL', KEYS[1], 'staleFrom', 'staleAt')
  elseif not g[3] or now - g[3] > tonumber(ARGV[3]) then
    redis.call('HSET', KEYS[1], 'staleFrom', g[2], 'staleAt', string.format('%d', now))
  end
  redis.call('HINCRBY', KEYS[1], 'gen', 1)
end
return g[1] .. '.' .. g[2]

--- script beacon
-- Says that a local tier is in use, and returns a name that changes when this
-- node loses its data or is replaced. ARGV: 1 id for a new beacon, 2 lifetime.
local id = redis.call('GET', KEYS[1]) or ARGV[1]
redis.call('SET', KEYS[1], id, 'PX', ARGV[2])
local info = redis.pcall('INFO', 'server')
return id .. (type(info) == 'string' and string.match(info, 'run_id:(%x+)') or '')

--- part log
-- The log tells time by its own countdown, which needs no TIME.
local head = redis.call('HMGET', KEYS[1], 'id', 'clock', 'first', 'last', 'bytes', 'members')
local id, left = head[1], redis.call('PTTL', KEYS[1])
local now = id and head[2] - left or 0
local first, last = tonumber(head[3] or 1), tonumber(head[4] or 0)
local function int(n) return string.format('%d', n) end

--- script announce
-- Appends a record, if one is given, and lists the strong readers to wait for.
-- ARGV: 1 record or "", 2 "1" to publish it too, 3 most records, 4 most bytes.
--- use log
if not id then return {} end
if ARGV[1] ~= '' then
  local bytes = head[5] + #ARGV[1]
  redis.call('HDEL', KEYS[1], '') -- lands at maxmemory
  last = last + 1
  while first < last and (last - first >= tonumber(ARGV[3]) or bytes > tonumber(ARGV[4])) do
    bytes = bytes - redis.call('HSTRLEN', KEYS[1], int(first))
    redis.call('HDEL', KEYS[1], int(first))
    first = first + 1
  end
  redis.call('HSET', KEYS[1], int(last), ARGV[1], 'first', int(first), 'last', int(last), 'bytes', int(bytes))
  if ARGV[2] ~= '1' then return {} end
  redis.pcall('PUBLISH', '__leasecache:push', ARGV[1])
end
return { id, last, now, head[6] or '' }

--- script sync
-- Renews a process's local lease and returns the log from its position on.
-- ARGV: 1 member, 2 lease (0 to leave), 3 its strong families ("" for none),
-- 4 log id as last seen, 5 position, 6 id for a new log, 7 lifetime of the log.
--- use log
local lease, position, life = tonumber(ARGV[2]), tonumber(ARGV[5]), tonumber(ARGV[7])
if not id then
  if lease == 0 then return {} end
  id = ARGV[6]
  redis.call('HSET', KEYS[1], 'id', id, 'first', '1', 'last', '0', 'bytes', '0')
end
if left < life - 10000 then
  redis.call('HSET', KEYS[1], 'clock', int(now + life))
  redis.call('PEXPIRE', KEYS[1], ARGV[7])
end
local continuous = id == ARGV[4] and position <= last and (position >= first or (position == 0 and first == 1))

local members = {}
for line, member, expiry in string.gmatch(head[6] or '', '((%S+) (%d+) [^\n]*\n)') do
  if member ~= ARGV[1] and tonumber(expiry) > now then members[#members + 1] = line end
end
if lease > 0 and ARGV[3] ~= '' then
  members[#members + 1] = table.concat({ ARGV[1], int(now + lease), int(continuous and position or 0), ARGV[3] }, ' ') .. '\n'
end
redis.call('HSET', KEYS[1], 'members', table.concat(members))

local reply = { id, last, continuous and 1 or 0 }
if lease > 0 then
  for i = math.max(continuous and position or last, 1), last do
    reply[#reply + 1] = redis.call('HGET', KEYS[1], int(i))
  end
end
return reply
