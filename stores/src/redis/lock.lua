-- KEYS[1]: the lock. ARGV: the token; to renew, also the lease in ms; to take, also the holder.
local token, lease, holder = ARGV[1], ARGV[2], ARGV[3]
local held = redis.call('HMGET', KEYS[1], 'token', 'expires', 'holder')
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
if held[1] ~= token and (not holder or (tonumber(held[2]) or 0) > now) then
  return 0
end
if lease then
  local expires = string.format('%.0f', now + lease)
  redis.call('HSET', KEYS[1], 'token', token, 'expires', expires, 'holder', holder or held[3])
else
  redis.call('DEL', KEYS[1])
end
return 1
