// Package monitor gives any stack the status page, the health checks and the Prometheus metrics
// that Pilha's servers have:
//
//	http.Handle("/", monitor.Handler(g))
//
// Here g is a Group or a Replica of package group. [Stack] adapts a stack that was declared by
// hand, and [Collector] is for a program that has a registry of its own. This is the only public
// package that links Prometheus.
//
// The package knows no layer. It shows whatever is in the stack's [stack.Report], so the metrics of
// a user's layer appear with no further code. It keeps no goroutine, and has nothing to close.
//
// # Names
//
// A metric's name gets the prefix "pilha_". The label "replica" holds the member's name, and the
// label "layer" the layer's. Names that Prometheus would refuse are changed, so no sample is lost:
//
//   - Metrics of the same name, kind and label form one family, with the help of the first one seen.
//   - If a name is taken by a metric of another kind or label, or by one of this package's, the
//     layer's name is put in front: "ready" in the layer main.myLayer is pilha_main_mylayer_ready.
//   - A label named "replica" or "layer" becomes "exported_replica" or "exported_layer".
//   - A repeated name of a member, layer, queue or sample is followed by #2, #3 and so on.
//   - Bytes that are not UTF-8 become a question mark.
package monitor
