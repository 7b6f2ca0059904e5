package tbls

import "sync"

// memo remembers results that are needed again and again. It starts afresh when it is full.
type memo[K comparable, V any] struct {
	mu    sync.Mutex
	known map[K]V
}

func (m *memo[K, V]) get(key K, capacity int, work func() V) V {
	m.mu.Lock()
	value, known := m.known[key]
	m.mu.Unlock()
	if known {
		return value
	}
	value = work()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.known == nil || len(m.known) >= capacity {
		m.known = make(map[K]V)
	}
	m.known[key] = value
	return value
}
