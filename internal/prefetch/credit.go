package prefetch

import (
	"slices"

	"github.com/furrowfs/furrow/internal/id"
)

// A job type pays one credit for each file that is fetched for it, and gets two
// back if the job opens that. So it never wastes much more than it uses. Without
// credit its predictions are only noted, and each that comes true earns one.
const (
	firstCredit = 8
	maxCredit   = 2 * maxFiles
	skimCost    = 8
	// grace is how many opens late a prediction may come true.
	grace = 8
	// After patience questions with nothing coming true, only every seldom-th open asks.
	patience = 8
	seldom   = 8
)

// Account is how a job type has fared on one node since it started.
type Account struct {
	Type        JobType
	Opens, Hits uint64
	// Credit is how many files may be fetched for it before one is used.
	Credit int
}

type account struct {
	Account
	// fruitless counts the chances to ask since a prediction last came true.
	fruitless int
}

type bet struct {
	file id.Ino
	paid bool
	// until is the number of the last open that can win it.
	until int
}

func (e *Element) account(job JobType) *account {
	a, ok := e.accounts.Get(job)
	if !ok {
		a = &account{Account: Account{Type: job, Credit: max(firstCredit, e.settings.Take)}}
		e.accounts.Add(job, a)
	}
	return a
}

// Accounts returns those of the job types that the node knows, the latest last.
func (e *Element) Accounts() (all []Account) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, a := range e.accounts.Values() {
		all = append(all, a.Account)
	}
	return all
}

func (a *account) earn(credit int) { a.Credit = max(min(a.Credit+credit, maxCredit), -maxCredit) }

// asks reports whether a job's nth open is worth a question. Its first always is.
func (a *account) asks(n int) bool {
	a.fruitless++
	return n == 1 || a.fruitless <= patience || a.fruitless%seldom == 0
}

// settle pays out the bet on a file that the job has opened, and returns how
// many files after that one have been fetched.
func (s *sequence) settle(file id.Ino, a *account) (ahead int, won bool) {
	s.bets = slices.DeleteFunc(s.bets, func(b bet) bool { return b.until < s.opens })
	i := slices.IndexFunc(s.bets, func(b bet) bool { return b.file == file })
	if i < 0 {
		s.streak /= 2
		return 0, false
	}
	if a.earn(1); s.bets[i].paid {
		a.earn(1)
	}
	s.bets, s.streak, a.fruitless = slices.Delete(s.bets, i, i+1), min(s.streak+1, maxFiles), 0
	for _, b := range s.bets[i:] {
		if b.paid {
			ahead++
		}
	}
	return ahead, true
}

// place bets on files, and returns those that it has newly paid for.
func (s *sequence) place(files []id.Ino, a *account) (paid []id.Ino) {
	for n, file := range files {
		b := bet{file: file, until: s.opens + n + grace}
		if i := slices.IndexFunc(s.bets, func(b bet) bool { return b.file == file }); i >= 0 {
			b.paid = s.bets[i].paid
			s.bets = slices.Delete(s.bets, i, i+1)
		}
		if !b.paid && a.Credit > 0 {
			b.paid, paid = true, append(paid, file)
			a.earn(-1)
		}
		s.bets = append(s.bets, b)
	}
	s.bets = slices.Delete(s.bets, 0, max(len(s.bets)-2*maxFiles, 0))
	return paid
}
