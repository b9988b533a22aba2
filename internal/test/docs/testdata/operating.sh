publisher
cat >/usr/local/bin/nav-reload <<'END'
#!/bin/sh
echo "$BROADSIDE_EVENT $*" >>/run/work/told
END
chmod +x /usr/local/bin/nav-reload
device car "subscribe = []
$(quote 'on_update')"
start car

# Something has to come between the two commands, or the second would have nothing to undo.
file=/var/lib/broadside/files/maps/fr/cameras.csv
on car follow 'broadside subscribe' 'broadside unsubscribe' 'broadside import repo; await test -s told; broadside unsubscribe'
says '^1 installed' 'Removed 1 file'
on car test ! -e $file
await grep file_removed told
diff told - <<END
file_updated --quiet $file
file_removed --quiet $file
END
