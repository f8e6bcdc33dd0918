# shellcheck shell=bash
# Runs the steps of a check, in the foreground or the background, and prints the name and the time of each.
#
# The first step that fails ends the script, through `set -e`. Bash turns that off inside a condition, so never call
# these functions after `if` or before `||`.

logs=$(mktemp -d)
current_step=
declare -A background_pids=()

# Usage: minutes SECONDS
minutes() {
  printf '%d:%02d' $(($1 / 60)) $(($1 % 60))
}

# Usage: timed NAME COMMAND...
timed() {
  local name=$1 start=$SECONDS
  shift
  "$@"
  echo "--- $name: passed in $(minutes $((SECONDS - start)))"
}

# Usage: step NAME COMMAND...
step() {
  await_those_that_have_ended
  current_step=$1
  echo "=== $1 (at $(minutes $SECONDS))"
  timed "$@"
}

# Usage: background NAME COMMAND...
# Its output is shown only if it fails.
background() {
  echo "=== $1 (at $(minutes $SECONDS), in the background)"
  touch "$logs/$1"
  # Job control gives the step a process group, so that it can be stopped with all that it has started.
  set -m
  timed "$@" </dev/null >"$logs/$1" 2>&1 &
  background_pids[$1]=$!
  set +m
}

# Usage: await NAME
# Waits for a background step, unless it has been awaited already.
await() {
  local name=$1 status=0
  current_step=$name
  if [ ! -e "$logs/$name" ]; then
    echo "no background step is named $name" >&2
    return 1
  fi
  [ -n "${background_pids[$name]:-}" ] || return 0

  wait "${background_pids[$name]}" || status=$?
  unset 'background_pids[$name]'
  if [ "$status" != 0 ]; then
    cat "$logs/$name"
    return "$status"
  fi
  tail -n 1 "$logs/$name"
}

# Lets a failure in the background end the run early.
await_those_that_have_ended() {
  local name
  for name in "${!background_pids[@]}"; do
    if ! kill -0 "${background_pids[$name]}" 2>/dev/null; then
      await "$name"
    fi
  done
}

# Every script ends with this, so that no background step can be forgotten.
finish() {
  local name
  for name in "${!background_pids[@]}"; do
    await "$name"
  done
  current_step=
  echo "=== everything passed in $(minutes $SECONDS)"
}

clean_up() {
  local pid
  for pid in "${background_pids[@]}"; do
    kill -- "-$pid" 2>/dev/null || true
  done
  rm -rf "$logs"
  if [ -n "$current_step" ]; then
    echo "--- $current_step: FAILED (at $(minutes $SECONDS))" >&2
  fi
}
trap clean_up EXIT
