package mesh_test

import (
	"fmt"
	"log"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
)

// exampleWatcher is the least that a layer above the mesh must do. It keeps the latest Reach.
type exampleWatcher struct{ reach layers.Reach }

func (w *exampleWatcher) Attach(p *stack.Port) error {
	stack.OnUp(p, func(r layers.Reach) {
		if w.reach.Group == 0 {
			stack.Down(p, layers.Open{}) // no session opens before this
		}
		w.reach = r
	})
	return nil
}

func (w *exampleWatcher) String() string {
	var names []string
	for _, peer := range w.reach.Others {
		names = append(names, peer.Name)
	}
	return fmt.Sprintf("in reach %v, absent %v", names, w.reach.Absent)
}

// Three simulated servers form a mesh. A partition excludes nobody: each side goes on, and counts the
// other as absent.
func Example() {
	world := sim.New(sim.Config{Seed: 1})
	names := []string{"a", "b", "c"}
	watchers := map[string]*exampleWatcher{}
	for _, name := range names {
		watchers[name] = &exampleWatcher{}
		membership := mesh.New(mesh.Config{Name: name, Expect: 3})
		_, err := world.Start(name, names, reliable.New(), membership, watchers[name])
		if err != nil {
			log.Fatal(err)
		}
	}
	world.Run(10 * time.Second)
	fmt.Println("a at first:", watchers["a"])

	world.Partition([]string{"a"}, []string{"b", "c"})
	world.Run(10 * time.Second)
	fmt.Println("a when cut off:", watchers["a"])
	fmt.Println("b meanwhile:", watchers["b"])

	world.Heal()
	world.Run(10 * time.Second)
	fmt.Println("a afterwards:", watchers["a"])
	// Output:
	// a at first: in reach [b c], absent []
	// a when cut off: in reach [], absent [b c]
	// b meanwhile: in reach [c], absent [a]
	// a afterwards: in reach [b c], absent []
}
