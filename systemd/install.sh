#!/bin/sh
# `make install` and `make uninstall`. Both can be repeated, and neither touches config or data.
# With DESTDIR, files are staged there and nothing on this system changes.
set -eu
cd "$(dirname "$0")/.."
umask 022

root=${DESTDIR:-}
case $root in "" | /*) ;; *) root=$PWD/$root ;; esac
python=${PYTHON:-python3}
extras=${EXTRAS:-}
home=/opt/filterctl
unit=/etc/systemd/system/filterctl.service
rules=/etc/udev/rules.d/60-filterctl.rules
users=/etc/sysusers.d/filterctl.conf
link=/usr/local/bin/filterctl
config=/etc/filterctl/plant.toml

fail() { echo "$*" >&2; exit 1; }
live() { [ -z "$root" ]; }
under_systemd() { live && [ -d /run/systemd/system ]; }

# Each install is a new environment, switched to only once it has read the config. So a failed
# upgrade changes nothing, and a running controller keeps the code that it started with.
build_environment() {
  mkdir -p "$root$home/releases"
  built=$(mktemp -d "$root$home/releases/XXXXXX")
  source=$(mktemp -d)
  trap 'rm -rf "$source" "$built"' EXIT
  chmod 755 "$built"
  "$python" -m venv "$built" || fail "No virtual environment could be made. Install python3-venv."
  # Built from a copy, so that root leaves no files in the checkout.
  cp -R setup.cfg pyproject.toml README.md LICENSE control hal firmware_py "$source"
  if grep -qs "Raspberry Pi" /proc/device-tree/model; then extras=${extras:+$extras,}pi; fi
  "$built/bin/python" -m pip --disable-pip-version-check --quiet install "$source${extras:+[$extras]}" ||
    fail "Nothing was changed. Check the network; for lgpio, see docs/service.md."
  if [ -e "$root$config" ]; then
    "$built/bin/filterctl" check "$root$config" ||
      fail "Nothing was changed. Mend $root$config, and install again."
  fi
  trap 'rm -rf "$source"' EXIT
}

install_config() {
  mkdir -p "$root/etc/filterctl"
  mkdir -p "$root/var/lib"
  [ -d "$root/var/lib/filterctl" ] || mkdir -m 700 "$root/var/lib/filterctl"
  [ -d "$root/etc/filterctl/credentials" ] || mkdir -m 700 "$root/etc/filterctl/credentials"
  [ -e "$root$config" ] || "$built/bin/filterctl" init lab-filter >"$root$config"
  # The config's state_dir = "state" then leads to the one folder that the service may write.
  state=$root/etc/filterctl/state
  [ -e "$state" ] || [ -L "$state" ] || ln -s ../../var/lib/filterctl "$state"
}

switch_environment() {
  if ! live; then
    # Scripts start their interpreter by path, which must not hold the staging folder.
    printf '#!%s/bin/python -P\nfrom firmware_py.cli import main\n\nmain()\n' \
      "${built#"$root"}" >"$built/bin/filterctl"
  fi
  ln -sfn "releases/${built##*/}/bin" "$root$home/bin"
  mkdir -p "$root${link%/*}"
  ln -sfn "../../..$home/bin/filterctl" "$root$link"
  for release in "$root$home"/releases/*; do
    [ "$release" = "$built" ] || in_use "$release" || rm -rf "$release"
  done
}

in_use() { live && grep -qsF "$1/" /proc/[0-9]*/maps; }

do_install() {
  build_environment
  install_config
  switch_environment
  install -D -m 644 systemd/filterctl.service "$root$unit"
  install -D -m 644 systemd/60-filterctl.rules "$root$rules"
  install -D -m 644 systemd/filterctl.sysusers "$root$users"
  live || return 0
  systemd-sysusers "$users"
  chown -R filterctl: /var/lib/filterctl
  if under_systemd; then
    udevadm control --reload
    udevadm trigger --action=add --subsystem-match=tty --subsystem-match=usb-serial \
      --subsystem-match=gpio --subsystem-match=spidev
    systemctl daemon-reload
  fi
  if under_systemd && systemctl --quiet is-active filterctl; then
    echo "Installed. The old version runs on until, between cycles: systemctl restart filterctl"
  else
    echo "Installed. Edit $config, then: systemctl enable --now filterctl"
  fi
}

do_uninstall() {
  # Stopping makes the outputs safe, so it comes before the program goes.
  if under_systemd && [ -e "$unit" ]; then systemctl disable --now filterctl; fi
  rm -rf "${root}${home:?}"
  rm -f "$root$unit" "$root$rules" "$root$users" "$root$link"
  if under_systemd; then systemctl daemon-reload; fi
  echo "Removed. $root/etc/filterctl, $root/var/lib/filterctl and the user filterctl are kept."
}

if live && [ "$(id -u)" != 0 ]; then fail "This needs root: sudo make $1"; fi
case $1 in
  install) do_install ;;
  uninstall) do_uninstall ;;
  *) fail "Give install or uninstall." ;;
esac
