package rawlink_test

import (
	"bytes"
	"fmt"
	"log"

	"broadside/rawlink"
)

// Broadcast a greeting, and then print the first frames that arrive. This needs
// CAP_NET_RAW.
func Example() {
	link, err := rawlink.Open("wlan0", rawlink.DefaultEtherType)
	if err != nil {
		log.Print(err)
		return
	}
	defer link.Close()

	if err := link.Write([]rawlink.Frame{{Peer: rawlink.Broadcast, Payload: []byte("hello")}}); err != nil {
		log.Print(err)
		return
	}
	frames, err := link.Read()
	if err != nil {
		log.Print(err)
		return
	}
	for _, f := range frames {
		fmt.Printf("%s sent %q\n", f.Peer, bytes.TrimRight(f.Payload, "\x00")) // a short frame is padded
	}
}

func ExampleAgree() {
	fmt.Println(rawlink.Agree(2304, 1500), rawlink.Agree(2304, 9000), rawlink.Agree(2304, 0))
	// Output: 1500 2304 1500
}

func ExampleAddr_String() {
	fmt.Println(rawlink.Addr{2, 0, 0x5e, 0x10, 0, 1}, rawlink.Broadcast)
	// Output: 02:00:5e:10:00:01 ff:ff:ff:ff:ff:ff
}
