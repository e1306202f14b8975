package stack_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/stack"
)

func TestAWatcherSeesAnEchoInItsPlaceAndLetsItGoOn(t *testing.T) {
	var seen []string
	note := func(what string, n int) { seen = append(seen, fmt.Sprint(what, " ", n)) }
	bottom := layer("bottom", func(p *stack.Port) {
		stack.WatchEchoUp(p, func(e pear) { note("the sender watches pear", int(e)) })
		stack.OnDown(p, func(e pear) { note("returned pear", int(e)) })
	})
	watcher := func(name string) *custom {
		return layer(name, func(p *stack.Port) {
			stack.WatchEchoUp(p, func(e pear) { note(name+" watches pear", int(e)) })
			stack.OnUp(p, func(e pear) { note(name+" handles pear", int(e)) })
		})
	}
	top := layer("top", func(p *stack.Port) {
		stack.OnUp(p, func(e apple) { note("top handles apple", int(e)) })
	})
	d := drive(t, bottom, watcher("lower"), watcher("upper"), top)

	stack.Up(bottom.port, apple(1))
	stack.EchoUp(bottom.port, pear(2))
	stack.Up(bottom.port, pear(3))
	stack.EchoUp(bottom.port, apple(4))
	d.Turn(start)

	assert.Equal(t, []string{
		"top handles apple 1",
		"lower watches pear 2",
		"upper watches pear 2",
		"returned pear 2",
		"lower handles pear 3",
	}, seen)
}
