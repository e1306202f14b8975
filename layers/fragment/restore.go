package fragment

import (
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A restorer takes the preamble off a snapshot, and passes the rest up. Like the application, it
// builds its state on the side, and puts that in place at the last piece.
type restorer struct {
	port      *stack.Port
	assembler *assembler
	preamble  *preambleParser // nil unless a snapshot is arriving
	begunUp   bool            // the layers above have had its first piece
}

func (r *restorer) attach(p *stack.Port, a *assembler) {
	r.port = p
	r.assembler = a
	stack.OnUp(p, func(e totalorder.Restore) {
		err := r.onRestore(e)
		if err != nil {
			p.Fail(fmt.Errorf("cannot restore the snapshot at position %d: %w", e.Position, err))
		}
	})
}

func (r *restorer) abandon() { r.preamble = nil }

func (r *restorer) onRestore(e totalorder.Restore) error {
	if e.First {
		r.preamble = &preambleParser{}
		r.begunUp = false
	}
	if r.preamble == nil {
		return errors.New("its first piece is missing")
	}
	rest, err := r.preamble.parse(e.Data)
	if err != nil {
		return err
	}
	if !r.preamble.isDone() {
		if e.Last {
			return errors.New("it is cut short, or was not taken on a stack with this layer")
		}
		return nil
	}
	if e.Last {
		*r.assembler = r.preamble.restored
		r.preamble = nil
	}
	e.Data = rest
	e.First = !r.begunUp
	r.begunUp = true
	stack.Up(r.port, e)
	return nil
}

// A preambleParser decodes a preamble from pieces that may end anywhere.
type preambleParser struct {
	restored assembler

	header       []byte // as much as has come of the header that is being read
	hasCount     bool   // the first header has been read
	messagesLeft int    // whose headers have not been read
	bytesLeft    int    // of the last message whose header has been read
}

func (p *preambleParser) isDone() bool { return p.hasCount && p.messagesLeft == 0 && p.bytesLeft == 0 }

// parse takes the next piece of a snapshot, and returns the part of it that follows the preamble.
func (p *preambleParser) parse(data []byte) (rest []byte, err error) {
	for err == nil && len(data) > 0 && !p.isDone() {
		switch {
		case !p.hasCount:
			data, err = p.readHeader(data, headerSize, p.onHeader)
		case p.bytesLeft == 0:
			data, err = p.readHeader(data, messageHeaderSize, p.onMessageHeader)
		default:
			data = p.readBytes(data)
		}
	}
	return data, err
}

// readHeader gathers a header of some size, and gives it to decode once it is complete.
func (p *preambleParser) readHeader(data []byte, size int, decode func([]byte) error) (rest []byte, err error) {
	n := min(size-len(p.header), len(data))
	p.header = append(p.header, data[:n]...)
	if len(p.header) == size {
		err = decode(p.header)
		p.header = p.header[:0]
	}
	return data[n:], err
}

func (p *preambleParser) readBytes(data []byte) (rest []byte) {
	n := min(p.bytesLeft, len(data))
	messages := p.restored.messages
	messages[len(messages)-1].extend(data[:n])
	p.bytesLeft -= n
	return data[n:]
}

func (p *preambleParser) onHeader(header []byte) error {
	if string(header[:len(magic)]) != magic {
		return errors.New("it was not taken on a stack with this layer")
	}
	r := codec.Reader{Rest: header[len(magic):]}
	version := r.Uint32()
	count := r.Uint32()
	if version != formatVersion {
		return fmt.Errorf("it has format %d, and this release reads only format %d", version, formatVersion)
	}
	if count > maxIncomplete {
		return fmt.Errorf("it has %d incomplete messages, over the limit of %d", count, maxIncomplete)
	}
	p.hasCount = true
	p.messagesLeft = int(count)
	return nil
}

func (p *preambleParser) onMessageHeader(header []byte) error {
	r := codec.Reader{Rest: header}
	from := view.ID(r.Uint64())
	size := r.Uint32()
	arrived := r.Uint32()
	if size > maxSize || arrived >= size {
		return fmt.Errorf("it has an impossible incomplete message, with %d of %d bytes", arrived, size)
	}
	if p.restored.find(from) != nil {
		return fmt.Errorf("it has two incomplete messages of %v", from)
	}
	p.messagesLeft--
	p.bytesLeft = int(arrived)
	_, err := p.restored.begin(from, int(size))
	return err
}
