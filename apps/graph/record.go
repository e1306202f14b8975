package graph

import (
	"encoding/binary"
	"iter"
	"slices"

	"github.com/pilha-go/pilha/internal/jsontext"
	"github.com/pilha-go/pilha/transaction"
)

// A record is one version of an item, as it is kept, sent and stored. It is one byte for its kind,
// and then fields, each after its length:
//
//	node       id, each label, an empty field, the properties
//	edge       id, type, from, to, the properties
//	tombstone  id
//
// Each property is a name and a value, and the properties are sorted by name. Both a tombstone and
// the empty record stand for no item.
type record string

const (
	kindTombstone = iota + 1
	kindNode
	kindEdge
)

func appendField(buf []byte, field string) []byte {
	return append(binary.AppendUvarint(buf, uint64(len(field))), field...)
}

// cutField splits the first field off s. The field's length is a varint of at most three bytes,
// since every field is shorter than 2^21.
func cutField(s string) (field, rest string, ok bool) {
	size := 0
	for i := range min(3, len(s)) {
		size |= int(s[i]&0x7f) << (7 * i)
		if s[i] < 0x80 { // the last byte of the length
			s = s[i+1:]
			if size > len(s) {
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
		buf = appendField(buf, it.Type)
		buf = appendField(buf, it.From)
		buf = appendField(buf, it.To)
	} else {
		labels := slices.Clone(it.Labels)
		slices.Sort(labels)
		for _, label := range slices.Compact(labels) {
			buf = appendField(buf, label)
		}
		buf = appendField(buf, "")
	}
	for _, name := range it.Props.names() {
		buf = appendField(buf, name)
		buf = appendField(buf, it.Props[name].text)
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

// parts splits a record, and reports whether all the fields before its properties are there.
func (r record) parts() (p parts, ok bool) {
	var rest string
	p.id, rest, ok = cutField(string(r[1:]))
	switch r[0] {
	case kindEdge:
		p.typ, rest, _ = cutField(rest)
		p.from, rest, _ = cutField(rest)
		p.to, rest, ok = cutField(rest) // this fails too if an earlier field was cut short
	case kindNode:
		afterID := rest
		for field := p.id; field != ""; { // an empty field ends the labels
			p.labels = afterID[:len(afterID)-len(rest)]
			field, rest, ok = cutField(rest)
		}
	}
	p.props = rest
	return p, ok && p.id != ""
}

// fields is parts, for a record that is known to be well formed.
func (r record) fields() parts {
	p, _ := r.parts()
	return p
}

// wellFormed reports whether bytes from another process are laid out as a record.
func (r record) wellFormed() bool {
	if r == "" || r[0] < kindTombstone || r[0] > kindEdge {
		return false
	}
	p, ok := r.parts()
	if !ok {
		return false
	}
	if !r.exists() {
		return p.props == ""
	}
	previous := ""
	for rest := p.props; rest != ""; {
		var name, value string
		name, rest, _ = cutField(rest)
		value, rest, ok = cutField(rest)
		if !ok || name <= previous || !jsontext.Valid(value) {
			return false
		}
		previous = name
	}
	return true
}

func (p *parts) eachLabel() iter.Seq[string] {
	return func(yield func(string) bool) {
		labels := p.labels
		for {
			label, rest, ok := cutField(labels)
			if !ok || !yield(label) {
				return
			}
			labels = rest
		}
	}
}

func (p *parts) eachProp() iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for rest := p.props; rest != ""; {
			var name, value string
			name, rest, _ = cutField(rest)
			value, rest, _ = cutField(rest)
			if !yield(name, value) {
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

// Keys name what a transaction reads and changes. The store's index uses some of the same keys:
// itemKey, outKey, inKey, labelKey and propKey.

// itemKey changes when the item does.
func itemKey(id string) transaction.Key { return transaction.KeyOf('i', id) }

// presenceKey changes only when the node is created or deleted.
func presenceKey(id string) transaction.Key { return transaction.KeyOf('n', id) }

// incidentKey changes when a property of one of the node's edges does.
func incidentKey(id string) transaction.Key { return transaction.KeyOf('e', id) }

// anyDeletionKey changes when any node is deleted.
var anyDeletionKey = transaction.KeyOf('d')

// outKey changes when an edge from the node is created or deleted.
func outKey(id string) transaction.Key { return transaction.KeyOf('>', id) }

// inKey changes when an edge to the node is created or deleted.
func inKey(id string) transaction.Key { return transaction.KeyOf('<', id) }

// labelKey changes when a node with the label is created or deleted.
func labelKey(label string) transaction.Key { return transaction.KeyOf('l', label) }

// propKey changes when a node with the label gains or loses that value of the property. The value
// must be as jsontext.Comparable returns it.
func propKey(label, name, value string) transaction.Key {
	return transaction.KeyOf('p', label, name, value)
}

// eachKeyOnlyIn calls fn with the index keys under which r is found and other is not.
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
