-- wrk script. Arguments: a path, a user agent, and a file with one Cookie header on each line.
local requests, count, turn = {}, 0, 0

function init(args)
  for cookie in io.lines(args[3]) do
    count = count + 1
    local headers = { ["User-Agent"] = args[2] }
    if cookie ~= "" then headers["Cookie"] = cookie end
    requests[count] = wrk.format("GET", args[1], headers)
  end
  io.write("started\n")
  io.flush()
end

function request()
  turn = turn % count + 1
  return requests[turn]
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format('{"requests":%d,"duration":%d,"failures":%d,"p50":%d,"p99":%d}\n',
    summary.requests, summary.duration, e.connect + e.read + e.write + e.status + e.timeout,
    latency:percentile(50), latency:percentile(99)))
end
