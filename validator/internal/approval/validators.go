package approval

import "math/bits"

// validatorSet has a bit for each position in the cluster file, the lowest bit first.
type validatorSet []byte

func newValidatorSet(validators int) validatorSet { return make(validatorSet, (validators+7)/8) }

// setOf returns a new set of the validators in base, which may be nil, and those listed.
func (l *Ledger) setOf(base validatorSet, validators []int) validatorSet {
	set := newValidatorSet(len(l.member.Cluster.Validators))
	copy(set, base)
	for _, validator := range validators {
		set.add(validator)
	}
	return set
}

func (s validatorSet) add(validator int) { s[validator/8] |= 1 << (validator % 8) }

func (s validatorSet) has(validator int) bool {
	return validator/8 < len(s) && s[validator/8]&(1<<(validator%8)) != 0
}

func (s validatorSet) fits(validators int) bool {
	return len(s) == (validators+7)/8 && s[len(s)-1]>>((validators-1)%8) <= 1
}

func (s validatorSet) len() (count int) {
	for _, b := range s {
		count += bits.OnesCount8(b)
	}
	return count
}

func (s validatorSet) members() []int { return s.without(nil) }

// without lists the members that other lacks.
func (s validatorSet) without(other validatorSet) (validators []int) {
	for validator := range 8 * len(s) {
		if s.has(validator) && !other.has(validator) {
			validators = append(validators, validator)
		}
	}
	return validators
}

// AllValidators returns every position.
func (l *Ledger) AllValidators() []int {
	all := make([]int, len(l.member.Cluster.Validators))
	for i := range all {
		all[i] = i
	}
	return all
}
