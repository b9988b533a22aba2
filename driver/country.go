package driver

import (
	"context"
	"time"
)

// The kernel applies a country in the background, and says nothing if it fails.
const (
	countryTimeout = 3 * time.Second
	countryPoll    = 20 * time.Millisecond
)

// twoCountries is the kernel's code for what two countries both allow, as when a
// card or an access point has brought its own. No request replaces it.
const twoCountries = "98"

// setCountry only warns if the kernel keeps its rules, because the channel is
// checked against whichever are in force.
func (c *Card) setCountry(ctx context.Context) (err error) {
	code := c.cfg.Country
	if c.state.Country, err = c.kernel.country(); err != nil {
		return explain("read the country", err)
	}
	if code == "" || c.state.Country == code {
		return nil
	}
	if c.foundCountry == "" {
		c.foundCountry = c.state.Country
	}
	c.state.Country, err = c.moveTo(ctx, code)
	switch {
	case err != nil, c.state.Country == code:
	case c.state.Country == twoCountries:
		c.warn("a card or an access point has named a country of its own, so the kernel may allow less than country %s does", code)
	default:
		c.warn("the kernel did not take country %s and applies the rules of %s: "+
			"check the code, and that wireless-regdb is installed", code, c.state.Country)
	}
	return err
}

// moveTo asks for a country, and returns the one that is then in force.
func (c *Card) moveTo(ctx context.Context, code string) (string, error) {
	if err := c.kernel.requestCountry(code); err != nil {
		return "", explain("set the country", err)
	}
	for deadline := time.Now().Add(countryTimeout); ; {
		select {
		case <-ctx.Done():
			return "", ctx.Err()
		case <-time.After(countryPoll):
		}
		if now, err := c.kernel.country(); err != nil || now == code || now == twoCountries || time.Now().After(deadline) {
			return now, explain("read the country", err)
		}
	}
}

// restoreCountry leaves a country that someone else has set since, or that another
// card may be using. The kernel's own codes cannot be asked for.
func (c *Card) restoreCountry() error {
	if !countryCode.MatchString(c.foundCountry) {
		return nil
	}
	now, err := c.kernel.country()
	if err != nil || now != c.cfg.Country {
		return explain("read the country", err)
	}
	others, err := c.kernel.others()
	if err != nil || others.up {
		return explain("list the cards", err)
	}
	// Waiting keeps the next Join from taking the departing country for its own.
	_, err = c.moveTo(context.Background(), c.foundCountry)
	return err
}
