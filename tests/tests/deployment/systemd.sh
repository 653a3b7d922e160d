# shellcheck shell=bash
# usage: bash systemd.sh BINARIES JOB, in the root of the checkout, in a guest that has booted systemd.
# Follows docs/deployment.md. JOB is tests/programs/job.c.
set -Eeuo pipefail
trap 'echo "line $LINENO failed: $BASH_COMMAND"; journalctl --sync; journalctl --no-pager --lines 40' ERR

for file in "$1"/{farmem,memserver} "$1/libfarmem.so"; do
  touch "/usr/bin/${file##*/}"
  mount --bind "$file" "/usr/bin/${file##*/}"
done
install "$2" /usr/bin/job
printf '#!/bin/sh\nexec /usr/bin/job fill 70 1\n' | install /dev/stdin /usr/bin/myjob
truncate -s 400M /run/disk
mkfs.ext4 -q /run/disk
mount -o loop /run/disk /var/cache
echo '127.0.0.1 lender' >>/etc/hosts

as_nobody() {
  setpriv --reuid nobody --regid nogroup "$@" farmem run --local 4M -- true
}

# As a oneshot, it has ended when this returns.
run_unit() {
  systemctl daemon-reload
  systemctl start myjob
}

# Asserts that a figure of the last run is above zero.
counted() {
  grep -E "\"$1\": +[1-9]" /var/cache/myjob/stats
}

groupadd --system farmem
cp deploy/70-farmem.rules /etc/udev/rules.d/
udevadm control --reload
udevadm trigger --settle --name-match=userfaultfd
as_nobody --groups farmem
[[ $(as_nobody --clear-groups 2>&1 || true) == *setfacl* ]]
echo 'passed: the udev rule'

cp memserver/memserver.service deploy/systemd/myjob.service /etc/systemd/system/
settings=/etc/systemd/system/myjob.service.d
mkdir "$settings"
printf '%s\n' '[Service]' Type=oneshot MemoryMax=56M Environment=FARMEM_STATS=/var/cache/myjob/stats \
  >"$settings/test.conf"
run_unit
grep -E "job_limit_bytes\": +$((56 << 20))," /var/cache/myjob/stats
counted job_peak_disk_bytes
echo 'passed: a hardened unit on the disk'

(umask 077 && head -c 32 /dev/urandom | base64 >/run/key)
install -D -m 600 /run/key /etc/farmem/key
printf 'LISTEN=0.0.0.0:7070\nCAPACITY=256M\nOPTIONS=--metrics 127.0.0.1:9707\n' >/etc/default/memserver
systemctl enable --now memserver
timeout 300 bash -c 'until : </dev/tcp/127.0.0.1/9707; do sleep 0.2; done' 2>/dev/null
[[ $(busybox wget -qO- http://127.0.0.1:9707/health) == ok ]]
cp deploy/systemd/myjob.service.d/server.conf "$settings"
run_unit
counted job_peak_server_bytes
systemctl stop memserver
[[ $(systemctl show --value --property Result memserver) == success ]]
echo 'passed: memserver.service, and a hardened unit on it'

summary=$(systemd-run --quiet --scope -p MemoryMax=56M -p MemorySwapMax=0 farmem run --summary -- true 2>&1)
[[ $summary == *'limit of 56 MiB'* ]]
echo 'passed: a scope, as scripts/demo makes one'

journalctl --sync
log=$(journalctl --no-pager --output cat --unit myjob --unit memserver)
[[ $log == *'"event":"stopped"'* && $log != *'farmem: '* && $log != *[Ii]gnoring* ]]
echo 'passed: no warnings'
