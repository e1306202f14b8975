// Bare is a member of the benchmark, and shows what the machine can do: a sequencer
// with no layers and no fault tolerance. Members send batches to the first, which
// writes each to all the others; everyone delivers a batch on sight. It allocates
// nothing for a message, and TCP is its flow control.
package main

import (
	"bufio"
	"encoding/binary"
	"io"
	"log"
	"net"
	"sync"
	"time"

	"github.com/pilha-go/pilha/bench/member"
)

// A batch is its length, its sender, and whether that waits for it; then each
// message after its length.
const (
	header    = 6
	batchSize = 64 << 10
)

var le = binary.LittleEndian

type system struct {
	index    int
	sequence *member.Sequence
	conns    []net.Conn // to the others, or to the sequencer
	ordering sync.Mutex
	batch    []byte
	back     chan struct{} // the batch that Send waits for is delivered
}

func main() { member.Main(start) }

func start(c member.Config, sequence *member.Sequence) (member.System, error) {
	s := &system{
		index:    c.Index,
		sequence: sequence,
		batch:    make([]byte, header, batchSize),
		back:     make(chan struct{}, 1),
	}
	if !s.Leads() {
		conn, err := net.Dial("tcp", c.Addrs[0])
		for err != nil {
			time.Sleep(10 * time.Millisecond) // the benchmark bounds the wait
			conn, err = net.Dial("tcp", c.Addrs[0])
		}
		s.conns = append(s.conns, conn)
		go read(conn, s.deliver)
		return s, nil
	}
	ln, err := net.Listen("tcp", c.Addrs[0])
	for err == nil && len(s.conns) < len(c.Addrs)-1 {
		var conn net.Conn
		conn, err = ln.Accept()
		s.conns = append(s.conns, conn)
	}
	if err != nil {
		return nil, err
	}
	for _, conn := range s.conns {
		go read(conn, s.order)
	}
	return s, nil
}

// read hands on each batch in the buffer that it was read into.
func read(conn io.Reader, handle func([]byte)) {
	in := bufio.NewReaderSize(conn, 4*batchSize)
	for {
		batch, err := in.Peek(header)
		if err == nil {
			batch, err = in.Peek(int(le.Uint32(batch)))
		}
		if err != nil {
			return // the benchmark is over, or will see that messages are missing
		}
		handle(batch)
		_, _ = in.Discard(len(batch)) // they are in the buffer
	}
}

func (s *system) order(batch []byte) {
	s.ordering.Lock()
	defer s.ordering.Unlock()
	s.write(batch)
	s.deliver(batch)
}

func (s *system) write(batch []byte) {
	for _, conn := range s.conns {
		if _, err := conn.Write(batch); err != nil {
			log.Fatal(err)
		}
	}
}

func (s *system) deliver(batch []byte) {
	for rest := batch[header:]; len(rest) > 0; {
		end := 2 + int(le.Uint16(rest))
		s.sequence.Deliver(rest[2:end])
		rest = rest[end:]
	}
	if int(batch[4]) == s.index && batch[5] == 1 {
		s.back <- struct{}{}
	}
}

func (s *system) add(msg []byte) {
	if len(s.batch)+2+len(msg) > batchSize {
		s.flush(0)
	}
	s.batch = append(le.AppendUint16(s.batch, uint16(len(msg))), msg...)
}

func (s *system) flush(waits byte) {
	le.PutUint32(s.batch, uint32(len(s.batch)))
	s.batch[4] = byte(s.index)
	s.batch[5] = waits
	if s.Leads() {
		s.order(s.batch)
	} else {
		s.write(s.batch)
	}
	s.batch = s.batch[:header]
}

func (s *system) Leads() bool { return s.index == 0 }

func (s *system) Flood(next func() []byte) error {
	for msg := next(); msg != nil; msg = next() {
		s.add(msg)
	}
	s.flush(0)
	return nil
}

func (s *system) Send(msg []byte) error {
	s.add(msg)
	s.flush(1)
	<-s.back
	return nil
}
