package spread

import "slices"

// A Model is one account of what a contact moves.
type Model string

// The models.
const (
	Paper     Model = "paper"
	Broadside Model = "broadside"
)

// Models lists them, as the reports do.
var Models = []Model{Paper, Broadside}

// absent is what a device holds that a scenario leaves out.
const absent = -1

// holdings are how far one file has come to each device. Blocks are fetched in order, so
// one number says which a device has.
type holdings struct {
	size      float64
	have      []float64
	lacking   int
	delivered []Delivery
	places    []Point
}

// A Delivery is a vehicle's getting the last byte.
type Delivery struct {
	Point
	Seconds float64
	device  int32
}

// give adds bytes that came at an even pace from one time until another.
func (h *holdings) give(device int32, bytes, from, until float64) {
	lacked := h.size - h.have[device]
	h.have[device] += bytes
	if bytes >= lacked {
		h.have[device], h.lacking = h.size, h.lacking-1
		h.delivered = append(h.delivered, Delivery{h.places[device], from + (until-from)*lacked/bytes, device})
	}
}

// A spreader plays one second of a model.
type spreader interface {
	step(now float64, pairs []pair)
}

func (m Model) start(h *holdings) spreader {
	if m == Paper {
		return &paper{holdings: h, servedAt: slices.Repeat([]float64{-1}, len(h.have))}
	}
	return newProduct(h)
}

// paperRate is 20 MB in 20 s.
const paperRate = 1e6

// paper is the model of the paper's section 5.6: one rate within range of any complete
// holder, however many others it serves.
type paper struct {
	*holdings
	servedAt []float64
	takers   []int32
}

func (m *paper) step(now float64, pairs []pair) {
	m.takers = m.takers[:0]
	for _, p := range pairs {
		giver, taker := p.a, p.b
		if m.have[giver] < m.size {
			giver, taker = taker, giver
		}
		if had := m.have[taker]; m.have[giver] == m.size && had != absent && had < m.size && m.servedAt[taker] != now {
			m.servedAt[taker], m.takers = now, append(m.takers, taker)
		}
	}
	for _, taker := range m.takers {
		m.give(taker, paperRate, now, now+1)
	}
}
