broadside ca init --dir ca
device van "$(quote '[cal]')"
device north "$(quote '[cal]' | sed s/producer/consumer/)"
on van follow 'cal issue'
on north cp north.key /etc/broadside/cal.key
start van north

head -c 100000 /dev/urandom >clip.mp4
on van prints 'stored by north' broadside cal put clip.mp4 --wait 2m
on north cmp clip.mp4 /var/lib/broadside/cal/received/van-7/clip.mp4
