-- records.lua COUNT: fills an array with small tables, and reads them at random.
local count = math.floor(tonumber(arg[1]))
local records = {}
for i = 1, count do
  records[i] = { i, i % 1000, i % 7, i % 13 }
end
local random, sum = 1, 0
for _ = 1, count / 16 do
  random = random * 48271 % 2147483647
  local record = records[random % count + 1]
  sum = sum + record[2] * record[3]
end
print(string.format("%.0f", sum))
os.exit(0)
