package spread

import "slices"

// A Model is a set of rules for how much data a contact transfers.
type Model string

// These are the models that the planner compares.
const (
	Paper     Model = "paper"
	Broadside Model = "broadside"
)

// Models lists all models, in the order that the reports use.
var Models = []Model{Paper, Broadside}

// absent is the value of fileProgress.have for a device that is not part of the scenario. It also
// marks a vehicle that has no device.
const absent = -1

// A fileProgress records how much of one file each device has. Blocks are fetched in order, so a
// byte count is enough to say which blocks a device has.
type fileProgress struct {
	size      float64
	have      []float64 // bytes, for each device
	lacking   int       // how many receivers do not have the whole file yet
	delivered []Delivery
	places    []Point
}

// A Delivery is the place and time at which a vehicle received the last byte.
type Delivery struct {
	Point
	Seconds float64
	device  int32
}

// addBytes gives a device bytes that arrived at a constant rate between the times from and until.
func (f *fileProgress) addBytes(device int32, bytes, from, until float64) {
	lacked := f.size - f.have[device]
	f.have[device] += bytes
	if bytes >= lacked {
		f.have[device] = f.size
		f.lacking--
		f.delivered = append(f.delivered, Delivery{f.places[device], from + (until-from)*lacked/bytes, device})
	}
}

// A simulator simulates a model, one second at each step.
type simulator interface {
	step(now float64, pairs []pair)
}

func (m Model) newSimulator(f *fileProgress) simulator {
	if m == Paper {
		return &paperModel{fileProgress: f, servedAt: slices.Repeat([]float64{-1}, len(f.have))}
	}
	return newBroadsideModel(f)
}

// paperRate is the paper's transfer rate in bytes a second: 20 MB in 20 s.
const paperRate = 1e6

// paperModel is the model in section 5.6 of the paper. A device receives at a fixed rate while it
// is in range of any device that has the whole file. It does not matter how many others that device
// serves.
type paperModel struct {
	*fileProgress
	servedAt  []float64
	receivers []int32
}

func (m *paperModel) step(now float64, pairs []pair) {
	m.receivers = m.receivers[:0]
	for _, p := range pairs {
		sender, receiver := p.a, p.b
		if m.have[sender] < m.size {
			sender, receiver = receiver, sender
		}
		if had := m.have[receiver]; m.have[sender] == m.size && had != absent && had < m.size && m.servedAt[receiver] != now {
			m.servedAt[receiver] = now
			m.receivers = append(m.receivers, receiver)
		}
	}
	for _, receiver := range m.receivers {
		m.addBytes(receiver, paperRate, now, now+1)
	}
}
