package retry

import (
	"testing"
	"time"

	"broadside/internal/proto/timing"
)

const ms = time.Millisecond

func TestRequestIsRepeatedUntilAnyTicketIsAnswered(t *testing.T) {
	table := NewTable[string](0xfffe)
	table.Add("question")
	var tickets []uint16
	now := time.Duration(0)
	for range recentTickets {
		tickets = append(tickets, table.Send(now, table.Due(now)))
		wait := table.Deadline() - now
		if wait < minWait || wait > maxBackoff || table.Due(now+wait-1) != nil {
			t.Fatalf("try %d waits %s", len(tickets), wait)
		}
		now += wait
	}
	if _, ok := table.Answer(now, 0x1234); ok {
		t.Error("a ticket that was never sent was accepted")
	}
	if got, ok := table.Answer(now, tickets[0]); !ok || got != "question" {
		t.Errorf("got %q, %t", got, ok)
	}
	if _, ok := table.Answer(now, tickets[1]); ok || table.Deadline() != timing.Never {
		t.Error("the request is still open")
	}
}

func TestSlowLinkIsNotAskedTwice(t *testing.T) {
	const rtt = 150 * ms
	table := NewTable[int](0)
	now := time.Duration(0)
	tries := 0
	for i := range 5 {
		table.Add(i)
		r, answered := table.Due(now), now+rtt
		first := table.Send(now, r)
		for table.Deadline() < answered {
			table.Send(table.Deadline(), r)
		}
		now, tries = answered, r.Tries
		table.Answer(now, first)
	}
	if tries != 1 {
		t.Errorf("the last request was sent %d times", tries)
	}
}

func TestAnswerThatTakesSecondsIsUnderstood(t *testing.T) {
	const delay = 2 * time.Second
	table := NewTable[string](0)
	table.Add("question")
	var answers []ticket
	for now := time.Duration(0); table.Len() > 0; now += ms {
		if now > 2*delay {
			t.Fatal("no answer was accepted")
		}
		if r := table.Due(now); r != nil {
			number := table.Send(now, r)
			if r.Tries > 1 { // the first is lost
				answers = append(answers, ticket{number: number, sent: now})
			}
			if len(r.tickets) > recentTickets+sampledOldTickets/sampleStep {
				t.Fatalf("%d tickets are kept", len(r.tickets))
			}
		}
		if len(answers) > 0 && answers[0].sent+delay == now {
			table.Answer(now, answers[0].number)
			answers = answers[1:]
		}
	}
	if table.RoundTrip() != delay {
		t.Errorf("the round trip was measured as %s", table.RoundTrip())
	}
}
