# Forty vans follow each other along a street.
awk 'BEGIN {
	print "vehicle,time,x,y"
	for (van = 0; van < 40; van++) for (t = 0; t <= 300; t += 10) print "Van " van "," t "," 1000 + 20 * van + 10 * t ",5000"
}' >fleet.csv
follow 'broadside-sim plan' '--within 1h' '--within 1h --runs 3' # all 20 would take ten seconds more
grep -q '<svg' out.html
says '^In the built-in city' '^Broadside needs [0-9]+ seeds? to update 90%' '40 vehicles.* 300.0 kB' '^50% +5 '
