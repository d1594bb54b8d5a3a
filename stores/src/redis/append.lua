-- KEYS[1]: the log. ARGV: the expected last id and hash (both empty for an empty log), whether a
-- wait follows, then the id, hash and record of each entry.
local last = redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)[1]
local id, hash = '', ''
if last then
  id, hash = last[1], last[2][2]
end
if id ~= ARGV[1] or hash ~= ARGV[2] then
  -- This may be a repeat of an append that is not replicated yet. WAIT covers only what this
  -- connection wrote, so write something that changes nothing.
  if last and ARGV[3] == '1' then
    redis.call('XSETID', KEYS[1], id)
  end
  return 0
end
-- Redis refuses a script's first write or none, for memory as for rights.
for at = 4, #ARGV, 3 do
  redis.call('XADD', KEYS[1], ARGV[at], 'hash', ARGV[at + 1], 'record', ARGV[at + 2])
end
return 1
