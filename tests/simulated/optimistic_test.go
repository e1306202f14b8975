package simulated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/optimistic"
	"github.com/pilha-go/pilha/view"
)

func TestEachResolverFromTwoWithWritesOfFourAndSix(t *testing.T) {
	product := optimistic.Resolver{Name: "product", Resolve: func(c optimistic.Conflict) string {
		return layers.Number(layers.NumberOf(c.Writes[0].Value) * layers.NumberOf(c.Writes[1].Value))
	}}
	want := map[string]int64{"latest": 6, "earliest": 4, "priority": 4, "min": 4, "max": 6, "average": 5, "additive": 8, "product": 24}
	for _, resolver := range append(optimistic.Resolvers(), product) {
		t.Run(resolver.Name, func(t *testing.T) {
			cellScenario(t, resolving(resolver), 1, "a b c", func(w cellWorld) {
				w.set("a", 2)
				w.settle()
				w.split("a c", "b")
				w.set("b", 4)
				w.set("a", 6)
				w.Heal()
				w.settle()
				for _, r := range w.replicas {
					w.expect(r.Name(), read, want[resolver.Name])
					assert.Equal(w.t, []view.Figure{{Name: "conflicts", Value: 1}}, r.status().Figures)
				}
				w.set("c", 1) // which has seen both, and so is no conflict
				w.settle()
				w.expect("b", read, 1)
				assert.Equal(w.t, 1, w.Steps()["optimistic: resolved a conflict"]/3)
			})
		})
	}
}

func TestReplicasConvergeInAnyOrderOfHealing(t *testing.T) {
	for name, want := range map[string]int64{"average": 30, "additive": 2 + 8 + 18 + 58} {
		for _, first := range [][]string{{"a b", "c"}, {"a c", "b"}, {"b c", "a"}} {
			t.Run(name+" "+first[0], func(t *testing.T) {
				cellScenario(t, resolving(optimistic.Named(name)), 1, "a b c", func(w cellWorld) {
					w.set("a", 2)
					w.settle()
					w.split("a", "b", "c")
					w.set("a", 10)
					w.set("b", 20)
					w.set("c", 60)
					w.split(first...)
					w.Heal()
					w.settle()
					w.expect("a", read, want)
				})
			})
		}
	}
}

func TestAWriteTravelsThroughAThirdReplicaAndOutlivesALeaver(t *testing.T) {
	cellScenario(t, resolving(optimistic.Named("additive")), 3, "a b c", func(w cellWorld) {
		w.split("a", "c")
		w.expect("a", add(5), 5)
		w.at("a").Leave()
		w.Run(time.Second)
		w.expect("c", read, 5)
		w.start("a") // c is absent, so it is a new site
		w.until("a serves", w.at("a").serving)
		w.expect("a", add(1), 6)
		w.Heal()
		w.settle()
		w.expect("c", read, 6)
	})
}

func TestRestartsDoNotUseUpACellsSites(t *testing.T) {
	cellScenario(t, resolving(optimistic.Named("additive")), 1, "a b", func(w cellWorld) {
		for n := range int64(optimistic.MaxSites + 2) {
			w.expect("b", add(1), n+1)
			w.Run(5 * time.Millisecond)
			w.at("b").Crash()
			w.start("b")
			w.until("b serves", w.at("b").serving)
		}
	})
}

func TestALeaverPassesAllOnToAPeerThatHasJustReturned(t *testing.T) {
	cellScenario(t, resolving(optimistic.Named("additive")), 10, "a b", func(w cellWorld) {
		w.split("a", "b")
		w.expect("a", add(5), 5)
		w.Heal()
		w.until("a sees b", func() bool { return len(w.at("a").status().View.Members) == 2 })
		w.at("a").Leave()
		w.Run(5 * time.Second)
		w.expect("b", read, 5)
	})
}
