# Usage: sh lifeline.sh FOLDER COMMAND...
#
# Runs the command until standard input ends or has a line, then kills all that it started and
# removes the folder. The kernel ends the input when the test process dies, however that happens.
# The test fixtures start this in a session of its own, so process group 0 holds nothing else.
folder=$1
shift
"$@" </dev/null 2>"$folder/log" &
service=$!
exec >/dev/null 2>&1
trap '' TERM
read -r _
kill -s KILL "$service"
kill -s TERM 0
wait
# A dying child may write one last file.
rm -rf "$folder" || { sleep 1 && rm -rf "$folder"; }
kill -s KILL 0
