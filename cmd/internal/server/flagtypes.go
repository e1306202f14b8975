package server

import (
	"errors"
	"fmt"
	"reflect"
	"strconv"

	"github.com/alecthomas/kong"
)

// A Count is a flag's number: decimal whatever its leading zeros, and at least 1.
// It is 0 if the flag was not given.
type Count int

// Decode implements [kong.MapperValue].
func (c *Count) Decode(ctx *kong.DecodeContext) error {
	token := ctx.Scan.Pop()
	n, err := strconv.Atoi(fmt.Sprint(token.Value))
	if token.IsEOL() || err != nil || n < 1 {
		return errors.New("expected a whole number from 1 up")
	}
	*c = Count(n)
	return nil
}

// A Path is a flag's file name. An empty one is refused: it is most likely an unset
// variable, and a server that went on without its disk would lose data.
type Path string

// Decode implements [kong.MapperValue].
func (p *Path) Decode(ctx *kong.DecodeContext) error {
	if err := decodeText(ctx, reflect.ValueOf(p).Elem()); err != nil {
		return err
	}
	if *p == "" {
		return errors.New("it is empty; name a directory, or leave the flag out")
	}
	return nil
}

// decodeText takes a value byte for byte. Kong's own decoder passes it through JSON, which changes a
// file name that is not UTF-8 into another.
func decodeText(ctx *kong.DecodeContext, target reflect.Value) error {
	token, err := ctx.Scan.PopValue("string")
	if err == nil {
		target.SetString(fmt.Sprint(token.Value))
	}
	return err
}
