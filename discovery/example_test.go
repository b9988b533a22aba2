package discovery_test

import (
	"encoding/binary"
	"fmt"
	"log"
	"math/rand/v2"
	"time"

	"broadside/certs"
	"broadside/discovery"
)

// header starts a frame: the magic, the version, and room for the length of the messages.
const header = "\xb5\x1d\x01\x00\x00"

// Two cars hold the same 1,000 tiles, and each has a newer version of one.
func Example() {
	names := map[certs.FileID]string{}
	load := func(newer string) *discovery.Finder {
		finder := new(discovery.Finder)
		for i := range 1000 {
			c := certs.Certificate{Provider: "maps", Name: fmt.Sprint("tiles/", i), KeySerial: 1, Version: 1}
			if c.Name == newer {
				c.Version = 2
			}
			names[c.FileID()] = c.Name
			finder.Put(discovery.Record{File: c.FileID(), Stamp: c.Stamp()}, discovery.State(c.InstanceID()))
		}
		return finder
	}
	fetch := func(car string) func(discovery.Record) {
		return func(r discovery.Record) {
			fmt.Printf("%s can fetch version %d of %s\n", car, r.Stamp.Version, names[r.File])
		}
	}
	van, bus := load("tiles/7"), load("tiles/512")
	vanAddr, busAddr := [6]byte{2, 5: 1}, [6]byte{2, 5: 2}
	random := rand.New(rand.NewPCG(1, 2))
	atVan := van.NewSession(0, vanAddr, busAddr, random, fetch("the van"))
	atBus := bus.NewSession(0, busAddr, vanAddr, random, fetch("the bus"))

	// deliver replaces the radio, and the node that dispatches the messages of a frame.
	deliver := func(now time.Duration, frame []byte, to *discovery.Session) {
		for rest := frame[len(header):]; len(rest) > 0; {
			kind, body := rest[0], rest[3:][:binary.BigEndian.Uint16(rest[1:])]
			rest = rest[3+len(body):]
			if kind == 0x01 {
				beacon, err := discovery.ParseBeacon(body)
				if err != nil {
					log.Fatal(err)
				}
				to.Heard(beacon)
			} else if err := to.Handle(now, kind, body); err != nil {
				log.Fatal(err)
			}
		}
	}
	deliver(0, discovery.Beacon{Summary: van.Summary(), MaxFrame: 2304}.Append([]byte(header)), atBus)
	deliver(0, discovery.Beacon{Summary: bus.Summary(), MaxFrame: 2304}.Append([]byte(header)), atVan)
	for now := time.Duration(0); now < 20*time.Millisecond; now += time.Millisecond {
		if atVan.Deadline() <= now {
			deliver(now, atVan.Append(now, []byte(header), 2304), atBus)
		}
		if atBus.Deadline() <= now {
			deliver(now, atBus.Append(now, []byte(header), 2304), atVan)
		}
	}

	// Unordered output:
	// the bus can fetch version 2 of tiles/7
	// the van can fetch version 2 of tiles/512
}
