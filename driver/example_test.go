package driver_test

import (
	"context"
	"log"

	"broadside/driver"
)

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
	log.Printf("in cell %s on channel %d with MTU %d", state.BSSID, state.Channel, state.MTU)
	for _, warning := range state.Warnings {
		log.Print(warning)
	}
}
