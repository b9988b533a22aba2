package wire

// BeaconRoom is the space that a frame must have left for a beacon to be added to it. It
// is at least BeaconSize.
const BeaconRoom = 40
