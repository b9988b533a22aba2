package driver_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"broadside/driver"
)

// Join the cell with wlan0, and then restore the card. This needs a WiFi card and
// CAP_NET_ADMIN.
func Example() {
	card, err := driver.Join(context.Background(), driver.Config{
		Interface:     "wlan0",
		Channel:       1,
		Country:       "GB",
		BroadcastRate: 12,
	})
	if err != nil {
		log.Print(err)
		return
	}
	defer card.Close()

	state := card.State()
	fmt.Printf("in cell %s on channel %d with MTU %d\n", state.BSSID, state.Channel, state.MTU)
	for _, warning := range state.Warnings {
		fmt.Println("warning:", warning)
	}
}

// A fault's kind tells whether it is worth trying again.
func ExampleFault() {
	_, err := driver.Inspect(driver.Config{Interface: "wlan0", Country: "Britain"})
	if fault, ok := errors.AsType[*driver.Fault](err); ok {
		fmt.Println("try again:", fault.Kind != driver.Unusable)
		fmt.Println(fault.Err)
	}
	// Output:
	// try again: false
	// country "BRITAIN" is not an ISO 3166 code: use two letters, such as GB
}
