publisher
# Raw frames cannot pass, as the two differ in their EtherType.
device depot "$(quote '[tcp]')"
device car "$(quote '[tcp]')
[radio]
ethertype = 0x88B6"
on depot broadside import repo
start depot car
await on car holds maps
