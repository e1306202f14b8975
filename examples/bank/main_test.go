package main

func Example() {
	main()
	// Output:
	// first transfer: done
	// second transfer: refused, as ana has only 30
	// map[ana:30 rui:70]
}
