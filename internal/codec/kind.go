package codec

import "fmt"

// UnknownKind is the error with which a layer stops its stack when the order delivers a message
// that it cannot read. Dropping the message would let the replicas diverge.
func UnknownKind(kind uint64) error {
	return fmt.Errorf("the group has ordered a message of kind %d that this release cannot read; "+
		"it stops, since skipping the message would set its state apart from the others'", kind)
}
