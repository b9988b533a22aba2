package air

import (
	"encoding/binary"
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// A rangeSwitch changes who is in range by rewriting the nft chain "reach" over a netlink
// socket that stays open. That takes about 0.1 ms. Running nft takes 10 ms, and the exact
// moment of the change is then unknown.
type rangeSwitch struct{ conn *netlink.Conn }

func (ns *namespace) openRangeSwitch() (*rangeSwitch, error) {
	s := new(rangeSwitch)
	err := ns.do(func() (err error) {
		s.conn, err = netlink.Dial(unix.NETLINK_NETFILTER, nil)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("air: open a socket to nftables: %w", err)
	}
	return s, nil
}

func (s *rangeSwitch) close() error { return s.conn.Close() }

// useChain atomically makes the named chain decide about every frame.
func (s *rangeSwitch) useChain(chain string) error {
	flush, err := ruleMessage(unix.NFT_MSG_DELRULE, 0, nil)
	if err != nil {
		return err
	}
	add, err := ruleMessage(unix.NFT_MSG_NEWRULE, netlink.Create|netlink.Acknowledge, gotoExpression(chain))
	if err != nil {
		return err
	}
	batch := []netlink.Message{batchMark(unix.NFNL_MSG_BATCH_BEGIN), flush, add, batchMark(unix.NFNL_MSG_BATCH_END)}
	if _, err = s.conn.SendMessages(batch); err == nil {
		_, err = s.conn.Receive()
	}
	if err != nil {
		return fmt.Errorf("air: change who is in range: %w", err)
	}
	return nil
}

func batchMark(kind netlink.HeaderType) netlink.Message {
	return netlink.Message{
		Header: netlink.Header{Type: kind, Flags: netlink.Request},
		Data:   []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES},
	}
}

type attributes = func(*netlink.AttributeEncoder) error

func ruleMessage(kind netlink.HeaderType, flags netlink.HeaderFlags, expression attributes) (netlink.Message, error) {
	e := netlink.NewAttributeEncoder()
	e.String(unix.NFTA_RULE_TABLE, "air")
	e.String(unix.NFTA_RULE_CHAIN, "reach")
	if expression != nil {
		e.Nested(unix.NFTA_RULE_EXPRESSIONS, nest(unix.NFTA_LIST_ELEM, expression))
	}
	body, err := e.Encode()
	return netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | kind, Flags: netlink.Request | flags},
		Data:   append([]byte{unix.NFPROTO_BRIDGE, unix.NFNETLINK_V0, 0, 0}, body...),
	}, err
}

func gotoExpression(chain string) attributes {
	verdict := nest(unix.NFTA_DATA_VERDICT, func(e *netlink.AttributeEncoder) error {
		e.ByteOrder = binary.BigEndian
		e.Int32(unix.NFTA_VERDICT_CODE, unix.NFT_GOTO)
		e.String(unix.NFTA_VERDICT_CHAIN, chain)
		return nil
	})
	return func(e *netlink.AttributeEncoder) error {
		e.String(unix.NFTA_EXPR_NAME, "immediate")
		e.Nested(unix.NFTA_EXPR_DATA, func(e *netlink.AttributeEncoder) error {
			e.Uint32(unix.NFTA_IMMEDIATE_DREG, unix.NFT_REG_VERDICT)
			e.Nested(unix.NFTA_IMMEDIATE_DATA, verdict)
			return nil
		})
		return nil
	}
}

func nest(kind uint16, inner attributes) attributes {
	return func(e *netlink.AttributeEncoder) error {
		e.Nested(kind, inner)
		return nil
	}
}
