publisher
device depot "$(quote '[ndn]')"
device car "subscribe = []
$(quote '[ndn]')"
on depot broadside import repo
start depot car
await on car prints /broadside/maps broadside ndn routes

on car follow 'ndn get'
says '^/broadside/maps '
cmp maps/uk.pbf uk.pbf
