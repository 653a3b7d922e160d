// tree KEYS: fills an ordered map of strings, and searches it at random.
#include <cstdio>
#include <cstdlib>
#include <map>
#include <random>
#include <string>

int main(int argc, char **argv) {
  size_t count = argc == 2 ? std::strtoul(argv[1], nullptr, 10) : 0, digest = 0;
  if (!count) return 1;
  std::map<size_t, std::string> map;
  std::mt19937_64 random(1);
  for (size_t i = 0; i < count; i++)
    map.emplace_hint(map.end(), 2 * i, std::string(100 + random() % 60, char('a' + i % 26)));
  for (size_t i = 0; i < count / 16; i++) {
    auto found = map.lower_bound(random() % (2 * count - 1));
    digest = digest * 31 + found->second.size() + found->second.front();
  }
  std::printf("%zu\n", digest);
  std::fflush(stdout);
  std::_Exit(0);
}
