broadside ca init --dir ca
for host in 1 7 52; do
	device car$host "ip.address = \"192.168.49.$host\"
erra.enabled = true"
done
start car1 car7 car52
for host in 1 7 52; do await on car$host prints '3 nodes' broadside status; done

head -c 1300000 /dev/urandom >route.gpx
on car52 follow 'erra send'
says '1.3 MB as 192.168.49.52_1: 17 portions'
on car7 cmp route.gpx /var/lib/broadside/erra/192.168.49.52_1
