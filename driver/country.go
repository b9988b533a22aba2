package driver

import (
	"context"
	"time"
)

// The kernel applies a country in the background and does not report a failure, so the
// result has to be polled.
const (
	countryTimeout = 3 * time.Second
	countryPoll    = 20 * time.Millisecond
)

// intersectedCountry is the kernel's code for the intersection of two countries' rules. It
// appears when a card or an access point names a country of its own. No request can
// replace it.
const intersectedCountry = "98"

// setCountry sets the configured country. If the kernel keeps its old rules, that is only
// a warning, because the channel is later checked against the rules in force.
func (c *Card) setCountry(ctx context.Context) (err error) {
	code := c.cfg.Country
	if c.state.Country, err = c.kernel.country(); err != nil {
		return explain("read the country", err)
	}
	if code == "" || c.state.Country == code {
		return nil
	}
	if c.originalCountry == "" {
		c.originalCountry = c.state.Country
	}
	c.state.Country, err = c.switchCountry(ctx, code)
	switch {
	case err != nil, c.state.Country == code:
	case c.state.Country == intersectedCountry:
		c.addWarning("a card or an access point has named a country of its own, so the kernel may allow less than country %s does", code)
	default:
		c.addWarning("the kernel did not take country %s and applies the rules of %s: "+
			"check the code, and that wireless-regdb is installed", code, c.state.Country)
	}
	return err
}

// switchCountry requests a country, waits for the kernel to apply it, and returns the
// country that is then in force.
func (c *Card) switchCountry(ctx context.Context, code string) (string, error) {
	if err := c.kernel.requestCountry(code); err != nil {
		return "", explain("set the country", err)
	}
	for deadline := time.Now().Add(countryTimeout); ; {
		select {
		case <-ctx.Done():
			return "", ctx.Err()
		case <-time.After(countryPoll):
		}
		if current, err := c.kernel.country(); err != nil || current == code || current == intersectedCountry || time.Now().After(deadline) {
			return current, explain("read the country", err)
		}
	}
}

// restoreCountry restores the country from before Join. It does nothing if someone else
// has set a country since, or if another card is up and may depend on the current one. It
// cannot restore the kernel's internal codes, such as 98.
func (c *Card) restoreCountry() error {
	if !countryCode.MatchString(c.originalCountry) {
		return nil
	}
	current, err := c.kernel.country()
	if err != nil || current != c.cfg.Country {
		return explain("read the country", err)
	}
	others, err := c.kernel.otherInterfaces()
	if err != nil || others.up {
		return explain("list the cards", err)
	}
	// Wait for the change. Otherwise the next Join could see the old country still in
	// force, and assume that it need not set it.
	_, err = c.switchCountry(context.Background(), c.originalCountry)
	return err
}
