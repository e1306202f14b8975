package graph

import (
	"encoding/binary"
	"iter"
	"slices"

	"github.com/pilha-go/pilha/internal/jsontext"
	"github.com/pilha-go/pilha/transaction"
)

// A record is one version of an item, as it is kept, sent and stored: its kind, in one
// byte, and then fields, each after its length. They are the id; for an edge its type and
// ends, and for a node its labels and an empty field; and each property's name and value,
// by name.
//
// The empty record stands for no item, and so does a tombstone, which has only an id.
type record string

const (
	kindTombstone = iota + 1
	kindNode
	kindEdge
)

func appendField(buf []byte, field string) []byte {
	return append(binary.AppendUvarint(buf, uint64(len(field))), field...)
}

// cutField splits the first field off s. A size under 2^21 takes three bytes at most.
func cutField(s string) (field, rest string, ok bool) {
	size := 0
	for i := range min(3, len(s)) {
		if size |= int(s[i]&0x7f) << (7 * i); s[i] < 0x80 {
			if s = s[i+1:]; size > len(s) {
				break
			}
			return s[:size], s[size:], true
		}
	}
	return "", "", false
}

func tombstone(id string) record { return record(appendField([]byte{kindTombstone}, id)) }

// recordOf encodes an item that has passed Check.
func recordOf(it *Item) record {
	buf := appendField(append(make([]byte, 0, 128), kindNode), it.ID)
	if it.IsEdge() {
		buf[0] = kindEdge
		buf = appendField(appendField(appendField(buf, it.Type), it.From), it.To)
	} else {
		labels := slices.Clone(it.Labels)
		slices.Sort(labels)
		for _, label := range slices.Compact(labels) {
			buf = appendField(buf, label)
		}
		buf = appendField(buf, "")
	}
	for _, name := range it.Props.names() {
		buf = appendField(appendField(buf, name), it.Props[name].text)
	}
	return record(buf)
}

func (r record) isNode() bool { return r != "" && r[0] == kindNode }

func (r record) isEdge() bool { return r != "" && r[0] == kindEdge }

func (r record) exists() bool { return r.isNode() || r.isEdge() }

func (r record) id() string {
	id, _, _ := cutField(string(r[1:]))
	return id
}

// parts are a record's fields, with the labels and the properties still encoded.
type parts struct{ id, labels, typ, from, to, props string }

func (r record) parts() (p parts, ok bool) {
	p.id, p.props, ok = cutField(string(r[1:]))
	switch r[0] {
	case kindEdge:
		p.typ, p.props, _ = cutField(p.props)
		p.from, p.props, _ = cutField(p.props)
		p.to, p.props, ok = cutField(p.props)
	case kindNode:
		all := p.props
		for label := p.id; label != ""; {
			p.labels = all[:len(all)-len(p.props)]
			label, p.props, ok = cutField(p.props)
		}
	}
	return p, ok && p.id != ""
}

// fields is parts, for a record that is known to be whole.
func (r record) fields() parts {
	p, _ := r.parts()
	return p
}

// whole reports whether bytes from elsewhere are laid out as a record.
func (r record) whole() bool {
	if r == "" || r[0] < kindTombstone || r[0] > kindEdge {
		return false
	}
	p, ok := r.parts()
	for rest, before := p.props, ""; ok && rest != ""; {
		var name, value string
		name, rest, _ = cutField(rest)
		value, rest, ok = cutField(rest)
		ok, before = ok && name > before && r.exists() && jsontext.Valid(value), name
	}
	return ok
}

func (p *parts) eachLabel() iter.Seq[string] {
	return func(yield func(string) bool) {
		for label, rest, ok := cutField(p.labels); ok && yield(label); {
			label, rest, ok = cutField(rest)
		}
	}
}

func (p *parts) eachProp() iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for rest := p.props; rest != ""; {
			var name, value string
			name, rest, _ = cutField(rest)
			if value, rest, _ = cutField(rest); !yield(name, value) {
				return
			}
		}
	}
}

func (r record) item() *Item {
	p := r.fields()
	it := &Item{ID: p.id, Type: p.typ, From: p.from, To: p.to, Props: Props{}}
	if r.isNode() {
		it.Labels = slices.AppendSeq([]string{}, p.eachLabel())
	}
	for name, value := range p.eachProp() {
		it.Props[name] = Value{text: value}
	}
	return it
}

// Keys name what a transaction reads and changes. The first and the last four are
// also those of the index.

func itemKey(id string) transaction.Key { return transaction.KeyOf('i', id) }

// presenceKey changes only when the node is created or deleted.
func presenceKey(id string) transaction.Key { return transaction.KeyOf('n', id) }

// incidentKey changes when a property of one of the node's edges does.
func incidentKey(id string) transaction.Key { return transaction.KeyOf('e', id) }

// anyDeletionKey changes when any node is deleted.
var anyDeletionKey = transaction.KeyOf('d')

func outKey(id string) transaction.Key { return transaction.KeyOf('>', id) }

func inKey(id string) transaction.Key { return transaction.KeyOf('<', id) }

func labelKey(label string) transaction.Key { return transaction.KeyOf('l', label) }

// propKey takes the value as jsontext.Comparable gives it.
func propKey(label, name, value string) transaction.Key {
	return transaction.KeyOf('p', label, name, value)
}

// eachKeyOnlyIn calls fn with the keys under which r is found and other is not.
func (r record) eachKeyOnlyIn(other record, fn func(transaction.Key)) {
	if !r.exists() {
		return
	}
	var o parts
	if other.exists() {
		o = other.fields()
	}
	p := r.fields()
	if r.isEdge() && p.from != o.from {
		fn(outKey(p.from))
	}
	if r.isEdge() && p.to != o.to {
		fn(inKey(p.to))
	}
	if p.labels == "" {
		return
	}
	for label := range p.eachLabel() {
		if !o.hasLabel(label) {
			fn(labelKey(label))
		}
	}
	for name, value := range p.eachProp() {
		was := o.skipTo(name)
		if was == value && o.labels == p.labels {
			continue // without reading a value that may be large
		}
		value = jsontext.Comparable(value)
		same := jsontext.Comparable(was) == value
		for label := range p.eachLabel() {
			if !same || !o.hasLabel(label) {
				fn(propKey(label, name, value))
			}
		}
	}
}

func (p *parts) hasLabel(want string) bool {
	for label := range p.eachLabel() {
		if label == want {
			return true
		}
	}
	return false
}

// skipTo drops the properties whose names sort before want, and returns its value, or "".
func (p *parts) skipTo(want string) string {
	for p.props != "" {
		name, rest, _ := cutField(p.props)
		value, rest, _ := cutField(rest)
		if name == want {
			return value
		}
		if name > want {
			break
		}
		p.props = rest
	}
	return ""
}
