mod show;

use allot_api::v1::{
    CreditWalletRequest, GetStatementRequest, GetWalletRequest, PutWalletRequest,
    WithdrawFromWalletRequest,
};
use allot_protocol::limits;
use anyhow::Result;

use crate::connect::Global;
use crate::exit::Problem;
use crate::values::{self, DayFlags, TransferFlags};

/// Keep prepaid balances that bidders share
#[derive(clap::Args)]
#[command(after_help = "Examples:
  allot wallet add 'Kite Ltd'
  allot wallet credit 'Kite Ltd' 500 --key payment-1042
  allot bidder set 'Kite spring' --wallet 'Kite Ltd'
  allot wallet statement 'Kite Ltd' --from 2026-03-01 --to 2026-03-31")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List every wallet with its balance
    List {
        /// Only those that are nearly empty
        #[arg(long)]
        low: bool,
    },
    /// Show one wallet and its bidders
    Show { id: String },
    /// Create an empty wallet; one that exists keeps its money
    Add(Change),
    /// Change a wallet; what is not named stays as it is
    Set(Change),
    /// Put money in
    Credit(Transfer),
    /// Take out money that is not held
    Withdraw(Transfer),
    /// List credits, withdrawals, refunds and each day's bills
    Statement {
        id: String,
        #[command(flatten)]
        days: DayFlags,
        /// Print CSV for a spreadsheet
        #[arg(long, conflicts_with = "json")]
        csv: bool,
    },
}

#[derive(clap::Args)]
struct Change {
    id: String,
    /// The zone of its statement's days, as an IANA name [default: UTC]
    #[arg(long, value_name = "ZONE", value_parser = limits::time_zone)]
    time_zone: Option<String>,
    /// It is nearly empty with this much left, or with auto at a day's bills [default: auto]
    #[arg(long, value_name = "AMOUNT", allow_negative_numbers = true)]
    low_balance: Option<String>,
}

#[derive(clap::Args)]
struct Transfer {
    id: String,
    #[command(flatten)]
    flags: TransferFlags,
}

impl Change {
    fn request(self, must_exist: bool) -> Result<PutWalletRequest, Problem> {
        let remove_low_balance = self.low_balance.as_deref() == Some("auto");
        let amount =
            self.low_balance.filter(|_| !remove_low_balance).as_deref().map(values::amount);
        let low_balance_micros = amount.transpose().map_err(Problem::Input)?.map(|it| it.get());
        Ok(PutWalletRequest {
            id: self.id,
            time_zone: self.time_zone,
            low_balance_micros,
            remove_low_balance,
            must_exist,
        })
    }
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let mut admin = global.connect().await?.admin();
        let (wallet, repeated) = match self.action {
            Action::List { low } => {
                let mut wallets = allot_net::pages::wallets(admin).await?;
                wallets.retain(|wallet| wallet.low || !low);
                return show::list(&wallets, global);
            }
            Action::Show { id } => {
                return show::with_bidders(
                    admin.get_wallet(GetWalletRequest { id }).await?.into_inner(),
                    global,
                );
            }
            Action::Statement { id, days, csv } => {
                let DayFlags { from, to } = days.in_order()?;
                let request = GetStatementRequest {
                    wallet_id: id,
                    first_day: from,
                    last_day: to,
                    ..Default::default()
                };
                return show::statement(
                    &allot_net::pages::statement(admin, request).await?,
                    csv,
                    global,
                );
            }
            Action::Add(change) => {
                let put = admin.put_wallet(change.request(false)?).await?.into_inner();
                (put.wallet, (!put.created).then_some("The wallet existed, and keeps its money."))
            }
            Action::Set(change) => {
                (admin.put_wallet(change.request(true)?).await?.into_inner().wallet, None)
            }
            Action::Credit(Transfer { id, flags: TransferFlags { amount, key, reason } }) => {
                let request = CreditWalletRequest { id, amount_micros: amount.get(), key, reason };
                let done = admin.credit_wallet(request).await?.into_inner();
                (done.wallet, done.repeated.then_some(REPEATED))
            }
            Action::Withdraw(Transfer { id, flags: TransferFlags { amount, key, reason } }) => {
                let request =
                    WithdrawFromWalletRequest { id, amount_micros: amount.get(), key, reason };
                let done = admin.withdraw_from_wallet(request).await?.into_inner();
                (done.wallet, done.repeated.then_some(REPEATED))
            }
        };
        show::changed(&wallet.unwrap_or_default(), repeated, global)
    }
}

pub const REPEATED: &str = "This key had been used, so nothing was changed.";
