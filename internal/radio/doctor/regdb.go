package doctor

import (
	"encoding/binary"
	"errors"
	"strings"
)

// The flags of a rule in regulatory.db, whose format is in Linux's
// net/wireless/reg.c.
const (
	indoorsOnly = 1 << 1
	needsRadar  = 1 << 2
	noInitiate  = 1 << 3 // a device may not be the first to transmit (NO-IR)
)

type rule struct {
	flags                byte
	start, end, maxWidth int64 // kHz
}

type rules []rule

// flags returns the flags of the first rule that covers a channel.
func (rs rules) flags(mhz, widthMHz int) (_ byte, covered bool) {
	centre, width := int64(mhz)*1000, int64(widthMHz)*1000
	for _, r := range rs {
		if centre-width/2 >= r.start && centre+width/2 <= r.end && width <= r.maxWidth {
			return r.flags, true
		}
	}
	return 0, false
}

// countryRules returns a country's rules from the content of regulatory.db. The pointers
// in that file are in units of four bytes.
func countryRules(db []byte, country string) (found rules, err error) {
	const header = "RGDB\x00\x00\x00\x14" // version 20
	if !strings.HasPrefix(string(db), header) {
		return nil, errors.New("/lib/firmware/regulatory.db is missing, or of another version")
	}
	at := func(offset, size int) []byte {
		if offset+size > len(db) {
			err = errors.New("/lib/firmware/regulatory.db is cut short")
			return make([]byte, size)
		}
		return db[offset : offset+size]
	}
	pointer := func(offset int) int { return 4 * int(binary.BigEndian.Uint16(at(offset, 2))) }
	kHz := func(offset int) int64 { return int64(binary.BigEndian.Uint32(at(offset, 4))) }

	entry := len(header)
	for ; string(at(entry, 2)) != country; entry += 4 {
		if pointer(entry+2) == 0 {
			return nil, errors.New("/lib/firmware/regulatory.db does not have it")
		}
	}
	collection := pointer(entry + 2)
	head := at(collection, 2) // the length of this header, and the number of rules
	for i := range int(head[1]) {
		r := pointer(collection + (int(head[0])+1)&^1 + 2*i)
		found = append(found, rule{at(r+1, 1)[0], kHz(r + 4), kHz(r + 8), kHz(r + 12)})
	}
	if err != nil {
		return nil, err
	}
	return found, nil
}
