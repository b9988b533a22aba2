package daemon

import (
	"bytes"
	"io"
	"sync"
)

// maxQueuedLogBytes limits the log lines that wait to be written. It has room for tens of
// thousands of lines, because the store reports all the files of one commit at once.
const maxQueuedLogBytes = 4 << 20

// A logQueue is a writer that never waits for its output. It queues each line, and a
// goroutine writes the lines in order. Code that holds a lock can therefore log, and a slow
// or stuck reader of the log cannot delay the other users of that lock.
//
// When the queue is full, new lines are dropped and counted.
type logQueue struct {
	out io.Writer
	// reportDropped is called in place of the lines that were dropped. It must write to out
	// directly, not to the queue.
	reportDropped func(lines int)

	mu      sync.Mutex
	lines   [][]byte
	size    int // the number of bytes in lines
	dropped int // the number of lines dropped after the last of lines
	// done is closed when the writing goroutine ends. It is nil while none is running.
	done chan struct{}
}

// Write queues one whole line.
func (q *logQueue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	// After one drop, even a line that would fit is dropped, so that the report of the gap
	// appears at the right place in the log.
	if q.dropped > 0 || q.size+len(line) > maxQueuedLogBytes {
		q.dropped++
	} else {
		q.lines = append(q.lines, bytes.Clone(line))
		q.size += len(line)
	}
	if q.done == nil {
		q.done = make(chan struct{})
		go q.writeUntilEmpty()
	}
	return len(line), nil
}

// flush waits until every queued line has been written.
func (q *logQueue) flush() {
	q.mu.Lock()
	done := q.done
	q.mu.Unlock()
	if done != nil {
		<-done
	}
}

func (q *logQueue) writeUntilEmpty() {
	for {
		lines, dropped := q.takeOrFinish()
		if len(lines) == 0 && dropped == 0 {
			return
		}
		for _, line := range lines {
			_, _ = q.out.Write(line) // There is nowhere to report a failure of the log itself.
		}
		if dropped > 0 {
			q.reportDropped(dropped)
		}
	}
}

// takeOrFinish empties the queue and returns what was in it. If the queue was already empty,
// it marks the writing goroutine as ended.
func (q *logQueue) takeOrFinish() (lines [][]byte, dropped int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	lines, dropped = q.lines, q.dropped
	q.lines = nil
	q.size = 0
	q.dropped = 0
	if len(lines) == 0 && dropped == 0 {
		close(q.done)
		q.done = nil
	}
	return lines, dropped
}
